"""Finding, pairing and reading files. The command and the Python interface both use this."""
