"""Lets `python -m lrtorch` run the command, as torchrun needs."""

import sys

from lrtorch.app.cli import main

if __name__ == "__main__":
    sys.exit(main())
