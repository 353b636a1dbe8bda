"""Matching each input to its truth, or to any other file that belongs to it, by name."""

import re
import unicodedata
from collections import Counter, defaultdict
from collections.abc import Callable
from pathlib import PurePosixPath

from lrtorch.app.decoding import Source

_ENDING = re.compile(r"[_\-. ](masks?|gt|pixels0|labels?|seg|truth|sal|map)(?=/|$)")
Match = Source | str  # the file, or why there is none


def _folded(name: str) -> str:
    return unicodedata.normalize("NFC", name).casefold()


def _stem(source: Source) -> str:
    """The name, without the suffix that it may have kept."""
    return _folded(source.name).removesuffix(source.path.suffix.lower())


def has_ending(source: Source) -> bool:
    return bool(_ENDING.search(_stem(source).rpartition("/")[2 if source.frame is None else 0]))


def _leaf(source: Source, name: str) -> str:
    """The name without its folders. A frame keeps its stack's."""
    return "_".join(PurePosixPath(name).parts[-1 if source.frame is None else -2 :])


def pair(inputs: list[Source], others: list[Source], what: str) -> list[Match]:
    """The same path first, then with an ending such as _mask, and last in any folder."""
    keys: list[Callable[[Source], str]] = [
        _stem,
        lambda other: _ENDING.sub("", _stem(other)),
        lambda other: _leaf(other, _stem(other)),
        lambda other: _leaf(other, _ENDING.sub("", _stem(other))),
    ]
    tables: list[dict[str, list[Source]]] = [defaultdict(list) for _ in keys]
    for other in others:
        for table, key in zip(tables, keys, strict=True):
            table[key(other)].append(other)
    leaves = Counter(_leaf(source, stem) for stem, source in {_stem(s): s for s in inputs}.items())
    matches: list[Match] = []
    for source in inputs:
        stem, leaf = _stem(source), _leaf(source, _stem(source))
        names = stem + source.path.suffix.lower(), stem
        tries = [(table, name) for table in tables[:2] for name in names]
        # A bare name that several inputs share could belong to any of them.
        tries += [(table, leaf) for table in tables[2:] if leaves[leaf] == 1]
        found = next((table[name] for table, name in tries if name in table), [])
        if len(found) == 1:
            matches.append(found[0])
        elif found:
            matches.append(f"ambiguous {what}: {', '.join(str(each) for each in found)}")
        else:
            matches.append(f"no {what} matches its name")
    return matches
