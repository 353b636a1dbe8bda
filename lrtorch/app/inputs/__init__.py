"""Finding, pairing and decoding the files of a run."""
