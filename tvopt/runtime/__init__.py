"""The process that tvopt runs in: its cores, memory, threads, terminal and imports."""
