"""Windows and sub-cubes: cutting a Composite, making the blocks agree, and where they run."""
