"""Reading YOLO's label files, which have a line for each object."""

import re
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import lru_cache
from pathlib import Path

import numpy as np
from skimage.draw import polygon

from lrtorch.errors import InputError
from lrtorch.files import text_of
from lrtorch.io.annotations import BOX_ALONE, Annotation, Pixels, are_shares, mask_of
from lrtorch.io.discovery import files_under
from lrtorch.io.mask import Mask
from lrtorch.io.source import Array, Source

_POSES = "poses, each a box and its keypoints"


@dataclass(frozen=True)
class YoloAnnotation(Annotation):
    doubt: str = ""  # about a picture that has no file

    def mask(self, shape: tuple[int, ...] | None, max_pixels: float, same_size: bool) -> Mask:
        if shape is None:
            raise InputError("YOLO's polygons need their picture's size")
        if not self.path.exists():
            return Mask(np.zeros(shape, bool), "unlisted", doubt=self.doubt)
        lines = dict(_lines(self.path))
        lengths = {len(numbers) for numbers in lines.values()}
        are_declared = len(lengths) == 1 and lengths <= _pose_lengths(self.path.parent)
        if are_declared or any(map(_is_a_pose, lines.values())):
            raise InputError(f"its lines are {_POSES}, and a mask needs outlines")
        objects = {name: _filled(numbers, shape, name) for name, numbers in lines.items()}
        mask = mask_of(objects, shape, "yolo")
        if lines and all(map(_may_be_a_pose, lines.values())):
            return replace(mask, doubt=f"its lines were read as polygons, but look like {_POSES}")
        return mask


def yolo_sources(path: Path) -> list[Source]:
    """The label files under a folder, or none if it holds no line of YOLO's."""
    root, files = (path, files_under(path, (".txt",))) if path.is_dir() else (path.parent, [path])
    files = [file for file in files if file.suffix.lower() == ".txt" and file.is_file()]
    if not any(map(has_objects, files)):
        return []
    return [YoloAnnotation(x.relative_to(root).with_suffix("").as_posix(), x) for x in files]


def has_objects(path: Path) -> bool:
    """False for an empty file, and for other text, such as the names of the classes."""
    with suppress(OSError, ValueError, StopIteration):
        return len(next(_lines(path))[1]) >= 4
    return False


def of_own_split(inputs: list[Source], labels: list[Source], root: Path) -> list[Source]:
    """The labels of images/val are those in labels/val, if that lies under `root`."""
    own = {_swapped(folder, "images", "labels") for folder in {x.path.parent for x in inputs}}
    if not all(folder and root in folder.parents for folder in own):
        return labels
    has_own = any(folder and folder.is_dir() for folder in own)

    def is_foreign(folder: Path) -> bool:
        if folder == root or own.intersection((folder, *folder.parents)):
            return False
        pictures = _swapped(folder, "labels", "images")
        return has_own or (pictures is not None and pictures.is_dir())

    foreign = set(filter(is_foreign, {label.path.parent for label in labels}))
    return [label for label in labels if label.path.parent not in foreign]


def _swapped(folder: Path, old: str, new: str) -> Path | None:
    """With its last folder of one name under another, which is how YOLO finds labels."""
    for above in (folder, *folder.parents):
        if above.name == old:
            return above.with_name(new) / folder.relative_to(above)
    return None


def _lines(path: Path) -> Iterator[tuple[str, Array]]:
    """What a message calls each line, and its numbers after the class."""
    for number, line in enumerate(text_of(path).splitlines(), 1):
        if words := line.partition("#")[0].split():
            try:
                yield f"line {number}", np.array(words, float)[1:]
            except ValueError:
                raise InputError(f"line {number} must be a class and points, as numbers") from None


def _filled(numbers: Array, shape: tuple[int, ...], name: str) -> Pixels:
    """The pixels within a line's points. A last odd number is a score."""
    if len(numbers) < 6:
        raise InputError(BOX_ALONE)
    if not are_shares(numbers):
        cause = "must be shares of the picture's width and height, with no NaN among them"
        raise InputError(f"the points of {name} {cause}")
    x, y = _pairs(numbers).T
    return polygon(y * shape[0] - 0.5, x * shape[1] - 0.5, shape)


def _pairs(numbers: Array) -> Array:
    return numbers[: len(numbers) // 2 * 2].reshape(-1, 2)


@lru_cache(maxsize=16)
def _pose_lengths(folder: Path) -> set[int]:
    """How many numbers a pose has, by the kpt_shape in any YAML file near a folder of labels."""
    lengths = set()
    for above in (folder, *folder.parents[:2]):
        with suppress(OSError):
            for text in map(text_of, above.glob("*.y*ml")):
                if shape := re.search(r"^kpt_shape:[\s\[-]*(\d+)[\s,-]+(\d+)", text, re.MULTILINE):
                    lengths.add(4 + int(shape[1]) * int(shape[2]))
    return lengths


def _is_a_pose(numbers: Array) -> bool:
    """A box, and then x, y and a visibility of 0, 1 or 2 for each keypoint."""
    flags = numbers[6::3]
    if not len(flags) or len(numbers) % 3 == 0 or not np.isin(flags, (0, 1, 2)).all():
        return False
    # A polygon along the picture's edges has 0 and 1 too, but seldom begins as a box would.
    centre, sides = numbers[:2], numbers[2:4]
    is_a_box = (sides > 0).all() and (np.abs(centre - 0.5) + sides / 2 < 0.55).all()
    has_no_score = len(numbers) % 3 == 1
    fits = len(flags) > 2 or (has_no_score and _holds_keypoints(numbers, 3))
    return bool(2 in flags or (is_a_box and fits))


def _may_be_a_pose(numbers: Array) -> bool:
    """With no visibilities, or with scores for them, a pose has the very form of a polygon.

    But its box holds its keypoints, and as a polygon it has a spike or crosses itself.
    """
    most = 4 + 3 * 133  # the keypoints of COCO-WholeBody
    if not 10 <= len(numbers) <= most or not any(_holds_keypoints(numbers, n) for n in (2, 3)):
        return False
    centre, sides = numbers[:2], numbers[2:4]
    return bool((np.abs(sides - centre) > sides / 2).any()) or _crosses_itself(_pairs(numbers))


def _holds_keypoints(numbers: Array, stride: int) -> bool:
    """Whether the points after the first four numbers lie in their box. An unseen one is 0, 0."""
    count = (len(numbers) - 4) // stride
    points = numbers[4 : 4 + count * stride].reshape(count, stride)[:, :2]
    seen = points[points.any(1)]
    return bool((np.abs(seen - numbers[:2]) <= 0.55 * numbers[2:4]).all())


def _crosses_itself(points: Array) -> bool:
    edges = np.roll(points, -1, 0) - points
    offsets = points - points[:, None]
    # sides[i, j] says on which side of edge i point j lies.
    sides = edges[:, None, 0] * offsets[..., 1] - edges[:, None, 1] * offsets[..., 0]
    straddles = sides * np.roll(sides, -1, 1) < -1e-12
    return bool((straddles & straddles.T).any())
