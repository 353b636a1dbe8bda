"""dataset=: which pictures go into a data set, in which split, and their labels as COCO or YOLO."""

import hashlib
import io
import json
import os
import re
import shutil
from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import PurePosixPath
from typing import Any, NamedTuple

import numpy as np
import yaml
from PIL import Image

from lrtorch import __version__
from lrtorch.app.console import complain
from lrtorch.app.inputs import Item
from lrtorch.app.options.settings import Settings
from lrtorch.app.outputs.folder import Journal, OutputFolder, Record
from lrtorch.app.outputs.pictures import encode_png
from lrtorch.app.tasks import Task
from lrtorch.app.tasks.drawing import as_jpeg, for_display
from lrtorch.imaging.objects import Objects
from lrtorch.io.decoding import decode
from lrtorch.io.ledger import written_files
from lrtorch.io.outlines import joined, polygons_of
from lrtorch.io.readers.video import VideoReader
from lrtorch.io.source import ORIENTATION_TAG, Source

FOLDER = "dataset"
INDEXES = {"coco": ("annotations.json", "train.json", "val.json"), "yolo": ("data.yaml",)}
Entry = dict[str, Any]  # an object, under the keys of a COCO annotation


class Sample(NamedTuple):
    """A picture of the data set. Its objects stay on the disk until they are written."""

    source: str  # its name in the run
    file: str  # within the data set
    split: str
    category: int  # from 0
    size: tuple[int, ...]  # height and width


ObjectsOf = Callable[[Sample], list[Entry]]


def forms_of(folder: OutputFolder, settings: Settings) -> list[str]:
    """The form that a run asks for, and any other that its folder holds already."""
    forms = {settings.dataset}
    if settings.dataset is not None and not settings.overwrite:
        forms.update((folder.manifest() or {}).get("datasets", []))
        written = written_files(folder.root)  # folders of 0.3.0 do not list their forms
        forms.update(x for x in INDEXES if folder.root / FOLDER / INDEXES[x][0] in written)
    return [form for form in INDEXES if form in forms]


def index_files(forms: list[str]) -> list[str]:
    return [f"{FOLDER}/{name}" for form in forms for name in INDEXES[form]]


def entries_of(objects: Objects) -> list[Entry]:
    return [
        {
            "bbox": [left, top, right - left, bottom - top],
            "area": int(np.count_nonzero(objects.within_box(at))),
            "score": round(float(objects.scores[at]), 5),
            "segmentation": [x.ravel().tolist() for x in polygons_of(objects, at)],
        }
        for at, (left, top, right, bottom) in enumerate(objects.boxes.tolist())
    ]


def write_coco(
    folder: OutputFolder, samples: list[Sample], classes: list[str], objects_of: ObjectsOf
) -> None:
    """All pictures in one file, and each split in its own, under the same ids."""

    def annotations(numbered: list[tuple[int, Sample]]) -> Iterable[Entry]:
        for number, sample in numbered:
            owner = {"image_id": number, "category_id": sample.category + 1, "iscrowd": 0}
            for at, entry in enumerate(objects_of(sample), firsts[number - 1]):
                yield {"id": at} | owner | entry

    firsts = np.cumsum([1, *(len(objects_of(sample)) for sample in samples)]).tolist()
    for name, split in zip(INDEXES["coco"], (None, "train", "val"), strict=True):
        numbered = [(n, x) for n, x in enumerate(samples, 1) if split in (None, x.split)]
        lists = {
            "licenses": [],
            "categories": ({"id": n, "name": x} for n, x in enumerate(classes, 1)),
            "images": (
                {"id": n, "file_name": x.file, "height": x.size[0], "width": x.size[1]}
                for n, x in numbered
            ),
            "annotations": annotations(numbered),
        }
        _stream(folder, f"{FOLDER}/{name}", lists)


def _stream(folder: OutputFolder, name: str, lists: dict[str, Any]) -> None:
    """An entry at a time, since a large data set's JSON would not fit in memory."""
    info = {"description": f"Pseudo-labels by lrtorch {__version__}"}
    with folder.writing(name) as path, path.open("w", encoding="ascii") as file:
        file.write(f'{{"info": {json.dumps(info)}')
        for key, entries in lists.items():
            file.write(f',\n"{key}": [')
            for at, entry in enumerate(entries):
                file.write(",\n" if at else "\n")
                file.write(json.dumps(entry, separators=(",", ":")))
            file.write("]")
        file.write("}\n")


def yolo_file(sample: Sample) -> str:
    return f"{FOLDER}/labels/{sample.split}/{PurePosixPath(sample.file).stem}.txt"


def write_yolo(
    folder: OutputFolder, samples: list[Sample], classes: list[str], objects_of: ObjectsOf
) -> None:
    """Polygons, from which YOLO takes boxes too. With no `path`, the folder may be moved."""
    for sample in samples:
        lines = [_yolo_line(sample, entry["segmentation"]) for entry in objects_of(sample)]
        folder.write(yolo_file(sample), "".join(lines).encode(), claimed=True, synced=False)
    val = "val" if any(sample.split == "val" for sample in samples) else "train"
    index = {"train": "images/train", "val": f"images/{val}", "names": dict(enumerate(classes))}
    text = yaml.safe_dump(index, sort_keys=False, allow_unicode=True)
    folder.write(f"{FOLDER}/data.yaml", text.encode())


def _yolo_line(sample: Sample, polygons: Sequence[Any]) -> str:
    points = joined([np.reshape(x, (-1, 2)) for x in polygons]) / sample.size[::-1]
    numbers = " %.6f" * points.size % tuple(points.ravel().tolist())  # far quicker than one by one
    return f"{sample.category}{numbers}\n"


_LOSSY = (".jpg", ".jpeg", ".heic", ".heif", *VideoReader.suffixes)


class _Kept(NamedTuple):
    item: Item
    size: tuple[int, ...]
    group: str  # pictures that no split may part
    category: str
    objects: int
    plain_suffix: str  # if its file can be linked to as it is


@dataclass(frozen=True)
class DatasetWriter:
    """It works from the run's records alone, so a resumed run may choose other settings."""

    folder: OutputFolder
    task: Task
    settings: Settings

    def write(self, items: list[Item]) -> str:
        """Returns a sentence on what went in."""
        journal = Journal(self.folder)
        kept = []
        doubtful = dropped = 0
        for item in items:
            record = journal.get(item.source.name, with_objects=True)
            if record is None or record.error:
                continue
            if self._is_doubtful(record):
                doubtful += 1
            else:
                count = len(self._objects(record))
                dropped += len(self._large_objects(record)) - count
                facts = self._group(item, record), self._category(item), count
                kept.append(_Kept(item, tuple(record.size), *facts, _plain_suffix(item.source)))
        classes = sorted({each.category for each in kept}) or ["object"]
        samples = self._samples(kept, classes)
        self._write_files(kept, samples, classes, journal)
        self._warn(samples, classes)
        account = _account(kept, samples, classes, doubtful)
        if self.settings.min_score:
            account += f" Objects dropped, under min_score: {dropped}."
        return account

    def _write_files(
        self, kept: list[_Kept], samples: list[Sample], classes: list[str], journal: Journal
    ) -> None:
        def objects_of(sample: Sample) -> list[Entry]:
            record = journal.get(sample.source, with_objects=True)
            assert record is not None
            return self._objects(record)

        forms = forms_of(self.folder, self.settings)
        names = [f"{FOLDER}/{sample.file}" for sample in samples]
        names += map(yolo_file, samples if "yolo" in forms else [])
        self.folder.check(names, [], resume=True, overwrite=False)
        self.folder.claim(names)
        for each, name in zip(kept, names, strict=False):
            self._place(each, name)
        for form in forms:
            write = write_yolo if form == "yolo" else write_coco
            write(self.folder, samples, classes, objects_of)

    def _large_objects(self, record: Record) -> list[Entry]:
        least = self.settings.min_area
        if least < 1:
            least *= record.size[0] * record.size[1]
        return [entry for entry in record.objects if entry["area"] >= least]

    def _objects(self, record: Record) -> list[Entry]:
        return [x for x in self._large_objects(record) if x["score"] >= self.settings.min_score]

    def _is_doubtful(self, record: Record) -> bool:
        """To leave out one doubtful object, and keep its picture, would teach a miss."""
        if not self._large_objects(record):
            return False
        lowest = min((entry["score"] for entry in self._objects(record)), default=1)
        return record.row.get("confidence", lowest) < self.settings.min_confidence

    def _is_a_frame(self, item: Item) -> bool:
        return self.task.clips or item.source.frame is not None or self.settings.frames is not None

    def _group(self, item: Item, record: Record) -> str:
        """A clip's name; or a picture's contents, so that its copies stay together."""
        return item.clip if self._is_a_frame(item) else record.stamp.partition("-")[0]

    def _category(self, item: Item) -> str:
        if self.settings.classes is None:
            return "object"
        folder = item.source.path.parent
        if self._is_a_frame(item) and item.source.frame is None and "/" in item.clip:
            folder = folder.parent  # its own folder is the clip
        return os.fsencode(folder.name).decode(errors="replace")

    def _samples(self, kept: list[_Kept], classes: list[str]) -> list[Sample]:
        for_validation = _validation_groups(kept, self.settings.val_share)
        numbers = {name: number for number, name in enumerate(classes)}
        samples = []
        for each, stem in zip(kept, _stems([x.item.source.name for x in kept]), strict=True):
            source = each.item.source
            split = "val" if each.group in for_validation else "train"
            file = f"images/{split}/{stem}{each.plain_suffix or _converted_suffix(source)}"
            samples.append(Sample(source.name, file, split, numbers[each.category], each.size))
        return samples

    def _place(self, kept: _Kept, name: str) -> None:
        """A link to the file, if every tool reads it as we did; or else a picture that they do."""
        source = kept.item.source
        if kept.plain_suffix:
            path = self.folder.root / name
            path.parent.mkdir(parents=True, exist_ok=True)
            path.unlink(missing_ok=True)
            try:
                os.link(source.path.resolve(), path)
            except OSError:  # another disk, or one with no links
                shutil.copyfile(source.path, path)
            return
        colour = self.task.interpret(decode(source, self.settings.max_pixels)).colour
        picture = for_display(colour)
        data = as_jpeg(picture, 95) if name.endswith(".jpg") else encode_png(picture)
        self.folder.write(name, data, claimed=True, synced=False)

    def _warn(self, samples: list[Sample], classes: list[str]) -> None:
        if not samples:
            complain("the data set is empty; lower min_confidence")
        elif self.settings.val_share and all(x.split == "train" for x in samples):
            complain("the data set has nothing to validate on: a split needs two clips or pictures")
        if self.settings.classes and len(classes) == 1:
            complain(
                f"classes=folders found the one class '{classes[0]}'; give each its own folder"
            )


def _validation_groups(kept: list[_Kept], share: float) -> set[str]:
    """In each class, the groups with the lowest hashes: at least one, but never all."""
    groups: dict[str, set[str]] = defaultdict(set)
    for each in kept:
        groups[each.category].add(each.group)
    chosen: set[str] = set()
    for names in groups.values() if share else []:
        count = min(max(round(share * len(names)), 1), len(names) - 1)
        chosen.update(sorted(names, key=_hashed)[:count])
    every = {each.group for each in kept}
    if share and not chosen and len(every) > 1:
        return {min(every, key=_hashed)}
    return chosen


def _hashed(name: str) -> str:
    return hashlib.sha256(os.fsencode(name)).hexdigest()


def _stems(names: list[str]) -> list[str]:
    """Flat, safe and distinct. YOLO would mistake a folder named `images` for its own."""
    safe = [re.sub(r"[^\w\-. ]|^\.", "_", name) for name in names]
    # Any file system takes 200 bytes, and a character has up to four.
    safe = [x[: 200 if x.isascii() else 50] for x in safe]
    counts = Counter(stem.casefold() for stem in safe)
    return [
        stem if counts[stem.casefold()] == 1 else f"{stem}-{_hashed(name)[:8]}"
        for stem, name in zip(safe, names, strict=True)
    ]


def _plain_suffix(source: Source) -> str:
    """That of an upright, opaque JPEG or PNG of 8 bits; or nothing for any other picture."""
    if source.frame is None:
        with suppress(OSError, ValueError), source.path.open("rb") as file:
            head = file.read(25)
            file.seek(-2, io.SEEK_END)
            ends_as_jpeg = file.read() == b"\xff\xd9"  # YOLO would rewrite any other in place
            image = Image.open(file, formats=("JPEG", "PNG"))
            is_opaque = image.mode in ("L", "RGB") and "transparency" not in image.info
            if is_opaque and image.getexif().get(ORIENTATION_TAG, 1) == 1:
                if image.format == "JPEG" and ends_as_jpeg:
                    return ".jpg"
                if image.format == "PNG" and head[24] == 8:
                    return ".png"
    return ""


def _converted_suffix(source: Source) -> str:
    """What was compressed already would take ten times the room as a PNG."""
    return ".jpg" if source.path.suffix.lower() in _LOSSY else ".png"


def _account(kept: list[_Kept], samples: list[Sample], classes: list[str], doubtful: int) -> str:
    splits = Counter(sample.split for sample in samples)
    counts = np.array([each.objects for each in kept], int)
    return (
        f"The data set has {len(kept)} pictures: {splits['train']} to train on, and "
        f"{splits['val']} to validate. Objects: {counts.sum()}. Classes: {len(classes)}. "
        f"Pictures with no object: {(counts == 0).sum()}. "
        f"Left out, under min_confidence: {doubtful}."
    )
