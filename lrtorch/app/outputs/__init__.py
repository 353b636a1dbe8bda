"""The output folder: its files, journal and tables, and resuming it."""
