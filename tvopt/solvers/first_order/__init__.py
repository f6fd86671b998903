"""What the two ADMMs share: one iteration, which each runs with its own kind of x step."""
