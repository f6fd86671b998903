"""Every module here is imported, and its cases and studies register themselves."""
