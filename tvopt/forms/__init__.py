"""The plain data that every layer exchanges: a compiled problem, and how its solve ended."""
