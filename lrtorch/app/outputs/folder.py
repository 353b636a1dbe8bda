"""The output folder: atomic writes, a list of what is ours, and a record for each input."""

import base64
import json
import os
import threading
import uuid
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
from filelock import FileLock, Timeout

from lrtorch import __version__
from lrtorch.errors import InputError
from lrtorch.files import sync, write_atomically
from lrtorch.imaging.metric import Sums
from lrtorch.io.ledger import MANIFEST, PRIVATE, read_lines, written_files

FORMAT_VERSION = 1


class OutputFolder:
    def __init__(self, root: Path) -> None:
        self.root, self.private = root, root / PRIVATE
        self._lock = threading.Lock()
        self._suffix = ""

    def manifest(self, replacing: bool = False) -> dict[str, Any] | None:
        """With `replacing`, a damaged one counts as none, if the folder is ours by its lists."""
        path = self.root / MANIFEST
        if not os.path.lexists(path):
            return None
        try:
            manifest = dict(json.loads(path.read_bytes()))
            version = int(manifest["format_version"])
        except (OSError, ValueError, TypeError, KeyError):
            if not self.private.is_dir():
                raise InputError(f"'{path}' is not ours; choose another output") from None
            if replacing:
                return None
            raise InputError(f"'{path}' is damaged; overwrite=true replaces the run") from None
        if version > FORMAT_VERSION:
            raise InputError(f"output '{self.root}' has format version {version}: upgrade lrtorch")
        return manifest

    def check(
        self, planned: Iterable[str], read: Iterable[Path], resume: bool, overwrite: bool
    ) -> None:
        """Refuse to go on if the run would replace anything that it has no right to."""
        if os.path.lexists(self.root) and not self.root.is_dir():
            raise InputError(f"output '{self.root}' is a file, not a folder")
        if self.manifest(overwrite) is not None and not (resume or overwrite):
            raise InputError(
                f"output '{self.root}' holds another run; add resume=true to finish it, "
                "or overwrite=true to replace it"
            )
        ours = written_files(self.root)
        targets = [self.root / name for name in planned]
        self.check_links([self.root / MANIFEST, self.private, *self.private.rglob("*")])
        self.check_links([*targets, *ours])
        there = [path for path in targets if os.path.lexists(path)]
        at_risk = {os.path.realpath(path) for path in (*there, *ours)}
        if at_risk and (clash := next((p for p in read if os.path.realpath(p) in at_risk), None)):
            raise InputError(
                f"the run would overwrite '{clash}', which it reads; choose another output"
            )
        if stranger := next((path for path in there if path not in ours), None):
            raise InputError(
                f"'{stranger}' was not written by lrtorch; move it, or choose another output"
            )

    def check_links(self, paths: Iterable[Path]) -> None:
        """A folder may come from someone else, with links that lead to the user's own files."""
        steps = set(paths)
        steps |= {step for path in {x.parent for x in steps} for step in (path, *path.parents)}
        below = steps - {self.root, *self.root.parents}
        for link in sorted(filter(os.path.islink, below)):
            if not self._holds(link):
                raise InputError(
                    f"'{link}' is a link that leads out of the output folder; "
                    "remove it, or choose another output"
                )

    def path(self, name: str) -> Path:
        """The path of a file to read, by a name that the folder's own records may have given."""
        if not self._holds(self.root / name):
            raise InputError(f"'{name}' lies outside the output folder '{self.root}'")
        return self.root / name

    def _holds(self, path: Path) -> bool:
        return Path(os.path.realpath(path)).is_relative_to(os.path.realpath(self.root))

    @contextmanager
    def locked(self) -> Iterator[None]:
        try:
            self.private.mkdir(parents=True, exist_ok=True)
            lock = FileLock(self.private / "lock", timeout=0)
            lock.acquire()
        except Timeout:
            raise InputError(f"output '{self.root}' is in use by another run") from None
        except OSError as error:
            raise InputError(f"output '{self.root}' cannot be written: {error.strerror}") from None
        try:
            for leftover in self.private.glob(".*.partial"):
                leftover.unlink()
            yield
        finally:
            lock.release()

    def begin(self, manifest: dict[str, Any]) -> None:
        stamped = {"format_version": FORMAT_VERSION, "lrtorch": __version__} | manifest
        write_atomically(self.root / MANIFEST, json.dumps(stamped, indent=1).encode(), self.private)

    def append(self, kind: str, values: Iterable[Any]) -> None:
        """Add lines to one of this process's own lists. Later processes' sort after earlier."""
        with self._lock:
            if not self._suffix:
                earlier = [
                    int(path.name.split("-")[1]) for path in self.private.glob("*-*-*.jsonl")
                ]
                self._suffix = f"{max(earlier, default=0) + 1:06}-{uuid.uuid4().hex[:8]}"
            with (self.private / f"{kind}-{self._suffix}.jsonl").open("a") as file:
                file.writelines(json.dumps(value) + "\n" for value in values)
                file.flush()
                os.fsync(file.fileno())

    def claim(self, names: Iterable[str]) -> None:
        """List files as ours before they are written, so that none is ever left unlisted."""
        self.append("written", names)

    def write(self, name: str, data: bytes, claimed: bool = False, synced: bool = True) -> None:
        if not claimed:
            self.claim([name])
        write_atomically(self.root / name, data, self.private, synced)

    @contextmanager
    def writing(self, name: str) -> Iterator[Path]:
        """For a file too large to hold: a place to write it, from which it is then moved in."""
        partial = self.private / f".{uuid.uuid4().hex}.partial"
        try:
            yield partial
            self.claim([name])
            sync(partial)
            (self.root / name).parent.mkdir(parents=True, exist_ok=True)
            partial.replace(self.root / name)
        finally:
            partial.unlink(missing_ok=True)

    def sync_names(self, names: Iterable[str]) -> None:
        for parent in {(self.root / name).parent for name in names}:
            sync(parent)

    def remove_all_but(self, names: Iterable[str]) -> None:
        """Delete what lrtorch wrote here, and nothing else."""
        kept = {self.root / name for name in names}
        written, lists = written_files(self.root), list(self.private.glob("written-*.jsonl"))
        for path in written - kept:
            with suppress(OSError):
                path.unlink()
                for parent in path.relative_to(self.root).parents[:-1]:
                    (self.root / parent).rmdir()
        # A name that is given up may be the user's from now on.
        left = (path.relative_to(self.root).as_posix() for path in written if os.path.lexists(path))
        current = self.private / "written-000000-kept.jsonl"
        lines = "".join(json.dumps(name) + "\n" for name in left)
        write_atomically(current, lines.encode(), self.private)
        for path in set(lists) - {current}:
            path.unlink()

    def clear(self) -> None:
        for journal in self.private.glob("records-*.jsonl"):
            journal.unlink()
        self.remove_all_but([])


@dataclass
class Record:
    name: str
    stamp: str
    error: str = ""  # why the input has no result
    unscored: str = ""  # why the result has no scores
    bad_truth: bool = False
    files: list[str] = field(default_factory=list)
    row: dict[str, Any] = field(default_factory=dict)
    detections: list[dict[str, Any]] = field(default_factory=list)
    sums: Sums = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)  # what was repaired or assumed on the way
    views: list[str] = field(default_factory=list)  # the captions of its preview
    seconds: float | None = None  # the time that its solve took
    truth_kind: str = ""  # how its mask was read
    size: tuple[int, ...] = ()  # its height and width, for a data set
    objects: list[dict[str, Any]] = field(default_factory=list)  # their outlines, for a data set


def write_records(folder: OutputFolder, records: list[Record]) -> None:
    """Only once their files are on the disk, under their names."""
    folder.sync_names(name for record in records for name in record.files)
    packed = [{name: _pack(np.asarray(x)) for name, x in each.sums.items()} for each in records]
    folder.append("records", (vars(r) | {"sums": s} for r, s in zip(records, packed, strict=True)))


def _pack(value: Any) -> Any:
    # A long array is a curve, which single precision holds well enough.
    if value.ndim == 1 and len(value) > 128:
        return base64.b64encode(value.astype("<f4").tobytes()).decode()
    return value.tolist()


def _without_objects(line: bytes) -> Any:
    """A record ends in its objects. Their outlines are most of it, and take long to parse."""
    head, found, _ = line.rpartition(b', "objects": [{')
    is_whole = line.endswith(b"\n")
    if found and is_whole:
        with suppress(ValueError):  # the key was not the record's own
            return json.loads(head + b"}")
    return json.loads(line)


class Journal:
    """The last record under each name. Only their places are held in memory."""

    def __init__(self, folder: OutputFolder) -> None:
        lines = read_lines(folder.root, "records-*.jsonl", _without_objects)
        self._places = {line["name"]: (path, offset) for path, offset, line in lines}

    def names(self) -> list[str]:
        return list(self._places)

    def get(self, name: str, with_objects: bool = False) -> Record | None:
        if name not in self._places:
            return None
        path, offset = self._places[name]
        with path.open("rb") as file:
            file.seek(offset)
            line = file.readline()
        record = Record(**(json.loads(line) if with_objects else _without_objects(line)))
        for key, value in record.sums.items():
            if isinstance(value, str):
                record.sums[key] = np.frombuffer(base64.b64decode(value), "<f4")
        return record
