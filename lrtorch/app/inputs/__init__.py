"""The inputs of a run, each with the files that belong to it."""
