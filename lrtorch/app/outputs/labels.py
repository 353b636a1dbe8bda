"""A data set's labels, in COCO's form or in YOLO's."""

import json
from collections.abc import Callable, Iterable, Sequence
from pathlib import PurePosixPath
from typing import Any, NamedTuple

import numpy as np
import yaml

from lrtorch import __version__
from lrtorch.app.outputs.folder import OutputFolder
from lrtorch.imaging.objects import Objects
from lrtorch.io.outlines import joined, polygons_of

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
