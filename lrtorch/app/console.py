"""What the user is told, and the exit status."""

import sys
from collections.abc import Callable, Sequence
from enum import IntEnum

from lrtorch.errors import InputError, MissingExtraError


class Exit(IntEnum):
    OK = 0
    SOME_FAILED = 1
    WRONG_CALL = 2
    INTERRUPTED = 130


def printable(text: str) -> str:
    """File names may hold bytes that are not text, or codes that a terminal would obey."""
    return "".join(c if c.isprintable() or c == "\n" else ascii(c)[1:-1] for c in text)


def say(text: str) -> None:
    encoding = sys.stdout.encoding or "utf-8"
    print(printable(text).encode(encoding, "backslashreplace").decode(encoding), flush=True)


def complain(text: str) -> None:
    print(f"lrtorch: {printable(text)}", file=sys.stderr, flush=True)


def complain_of(
    heading: str, problems: Sequence[str], rest: str = "and more: see results.csv"
) -> None:
    most = 20
    if problems:
        more = [rest] if len(problems) > most else []
        complain("\n  ".join([f"{len(problems)} {heading}:", *problems[:most], *more]))


def reporting_errors(work: Callable[[], int]) -> int:
    """Turn what a user can cause into one message and an exit status."""
    try:
        return int(work())
    except (InputError, MissingExtraError) as error:
        complain(str(error))
        return Exit.WRONG_CALL
    except KeyboardInterrupt:
        complain("interrupted; add resume=true to finish the run")
        return Exit.INTERRUPTED
    except OSError as error:
        complain(f"{error}; what was written is whole, so mend that and add resume=true")
        return Exit.SOME_FAILED
