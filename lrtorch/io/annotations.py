"""Truths that are lists of objects: a COCO file, or a folder of YOLO polygons."""

import json
from abc import ABC, abstractmethod
from collections import defaultdict
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path, PurePosixPath
from typing import Any

import numpy as np
from skimage.draw import polygon

from lrtorch.errors import InputError, import_extra
from lrtorch.io.mask import Mask
from lrtorch.io.source import Array, Source

Entry = dict[str, Any]
_BOXES_ONLY = "it gives an object as a box alone, and a mask needs its outline"


@dataclass(frozen=True)
class Annotation(Source, ABC):
    """One picture's objects."""

    @abstractmethod
    def mask(self, shape: tuple[int, ...] | None) -> Mask:
        """`shape` is the picture's (H, W)."""


@dataclass(frozen=True)
class CocoAnnotation(Annotation):
    image_id: Any = None

    def __str__(self) -> str:
        return f"{self.path}, image {self.name}"

    def mask(self, shape: tuple[int, ...] | None) -> Mask:
        images, objects = _coco(self.path)
        image = images[self.image_id]
        size = int(image["height"]), int(image["width"])
        masks = [_decoded(each.get("segmentation"), size) for each in objects[self.image_id]]
        return Mask(_numbered([np.nonzero(mask) for mask in masks], size), "coco")


@dataclass(frozen=True)
class YoloAnnotation(Annotation):
    def mask(self, shape: tuple[int, ...] | None) -> Mask:
        if shape is None:
            raise InputError("YOLO's polygons need their picture's size")
        if not self.path.exists():
            return Mask(np.zeros(shape, bool), "unlisted")
        lines = filter(None, map(str.split, self.path.read_text("utf-8-sig").splitlines()))
        return Mask(_numbered([_outlined(line, shape) for line in lines], shape), "yolo")


def coco_sources(path: Path) -> list[Source]:
    """One for each picture that the file lists."""
    import_extra("pycocotools.mask", "coco", "a COCO file")
    return [
        CocoAnnotation(_without_suffix(image["file_name"]), path, image_id=number)
        for number, image in _coco(path)[0].items()
    ]


def yolo_sources(path: Path) -> list[Source]:
    """The label files under a folder, or none if it holds no line of YOLO's."""
    root, files = (path, sorted(path.rglob("*.txt"))) if path.is_dir() else (path.parent, [path])
    files = [file for file in files if file.suffix == ".txt" and file.is_file()]
    if not any(map(_begins_as_yolo, files)):
        return []
    return [YoloAnnotation(_without_suffix(x.relative_to(root).as_posix()), x) for x in files]


def _begins_as_yolo(path: Path) -> bool:
    try:
        with path.open(encoding="utf-8-sig") as file:
            _, *places = map(float, file.readline().split())
    except (OSError, ValueError):
        return False
    return len(places) >= 4


def _without_suffix(name: str) -> str:
    return PurePosixPath(name.replace("\\", "/")).with_suffix("").as_posix()


def _coco(path: Path) -> tuple[dict[Any, Entry], dict[Any, list[Entry]]]:
    """The pictures, and their objects, both by the picture's id."""
    try:
        return _parsed(path, path.stat().st_mtime_ns)
    except (OSError, ValueError) as error:
        raise InputError(f"'{path}' cannot be read as a COCO file: {error}") from None
    except (KeyError, TypeError) as error:
        raise InputError(f"'{path}' is JSON, but not a COCO file: it lacks {error}") from None


@lru_cache(maxsize=2)
def _parsed(path: Path, version: int) -> tuple[dict[Any, Entry], dict[Any, list[Entry]]]:
    whole = json.loads(path.read_bytes())
    images = {
        x["id"]: {key: x[key] for key in ("file_name", "height", "width")} for x in whole["images"]
    }
    objects = defaultdict(list)
    for each in whole["annotations"]:
        objects[each["image_id"]].append(each)
    return images, objects


def _decoded(outline: Any, size: tuple[int, int]) -> Array:
    """Polygons, or run lengths that are compressed or not."""
    tools = import_extra("pycocotools.mask", "coco", "a COCO file")
    if not outline:
        raise InputError(_BOXES_ONLY)
    if isinstance(outline, list):
        polygons = [points for points in outline if len(points) >= 6]
        if not polygons:
            return np.zeros(size, bool)
        return tools.decode(tools.merge(tools.frPyObjects(polygons, *size)))
    if tuple(outline["size"]) != size:
        raise InputError(f"a mask's size is {outline['size']}, but its picture's is {list(size)}")
    if isinstance(outline["counts"], list):
        outline = tools.frPyObjects(outline, *size)
    return tools.decode(outline)


def _outlined(line: list[str], shape: tuple[int, ...]) -> tuple[Array, ...]:
    """The rows and columns within a class's number and points. A last odd number is a score."""
    places = np.array(line[1:], float)
    if len(places) < 6:
        raise InputError(_BOXES_ONLY)
    if np.abs(places - 0.5).max() > 1:
        raise InputError("its points must be shares of the picture's width and height")
    x, y = places[: len(places) // 2 * 2].reshape(-1, 2).T
    return polygon(y * shape[0] - 0.5, x * shape[1] - 0.5, shape)


def _numbered(objects: list[tuple[Array, ...]], shape: tuple[int, ...]) -> Array:
    """Where two overlap, the smaller lies on top."""
    numbers = np.zeros(shape, np.int32)
    for number, pixels in enumerate(sorted(objects, key=lambda x: -len(x[0])), 1):
        numbers[pixels] = number
    return numbers
