"""Files in, files out: the command line, loading, batching, writing and reports."""
