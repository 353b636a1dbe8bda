"""Reading COCO files, as labelling tools write them."""

import json
import re
from collections import Counter, defaultdict
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import lru_cache
from pathlib import Path, PurePosixPath
from typing import Any, NamedTuple

import numpy as np

from lrtorch.errors import InputError, import_extra
from lrtorch.files import text_of
from lrtorch.io.annotations import BOX_ALONE, Annotation, Pixels, are_shares, mask_of
from lrtorch.io.discovery import files_under
from lrtorch.io.mask import Mask
from lrtorch.io.source import Array

Entry = dict[str, Any]  # an image or an annotation, as the file has it


class _Contents(NamedTuple):
    images: list[Entry]
    objects: list[list[Entry] | None]  # each image's; None where two images have one id
    orphans: list[Entry]  # annotations of no image


@dataclass(frozen=True)
class CocoAnnotation(Annotation):
    place: int = 0  # among its file's images
    file_name: str = ""  # the picture's, without its folders

    def __str__(self) -> str:
        return f"{self.path}, image {self.name}"

    @property
    def entries(self) -> list[Entry] | None:
        return _contents(self.path).objects[self.place]

    def mask(self, shape: tuple[int, ...] | None, max_pixels: float, same_size: bool) -> Mask:
        """A crowd is void, since COCO counts it as neither missed nor false."""
        image = _contents(self.path).images[self.place]
        if self.entries is None:
            raise InputError(f"another image has its id too, {image['id']!r}")
        size = _size_of(image, shape, max_pixels)
        if same_size and shape and size != tuple(shape):
            sizes = (f"{width} x {height}" for height, width in (size, shape))
            raise InputError("the truth is {} pixels, but the image is {}".format(*sizes))
        objects, crowds, kind = _drawn(self.entries, size)
        mask = mask_of(objects, size, kind)
        if not self.entries and _contents(self.path).orphans:
            return replace(mask, doubt="it has no annotation, but some annotations fit no image")
        if not crowds:
            return mask
        if not objects:
            mask = replace(mask, doubt="all of its objects have iscrowd set, so none is scored")
        crowded = mask_of(crowds, size, kind)
        mask = replace(mask, doubt=mask.doubt or crowded.doubt)
        return mask.voided(crowded.binary & ~mask.binary)


def coco_sources(path: Path) -> list[CocoAnnotation]:
    """One for each picture that a file lists, or that the COCO files under a folder do."""
    if not path.is_dir():
        return _sources_in(path, PurePosixPath())
    found: dict[str, list[CocoAnnotation]] = defaultdict(list)
    for file in filter(_holds_objects, files_under(path, (".json",))):
        # A split's folder tells its pictures from another's, if their names do not.
        folder = PurePosixPath(file.parent.relative_to(path).as_posix())
        for source in _sources_in(file, folder):
            # A picture may be both in the whole set's file and in its split's.
            if all(source.entries != earlier.entries for earlier in found[source.name]):
                found[source.name].append(source)
    return [source for sources in found.values() for source in sources]


def orphans_in(path: Path) -> list[str]:
    """The annotations of a file that belong to none of its images."""
    return [
        f"{path}, {_called(entry, at)}: no image has its image_id, {entry.get('image_id')!r}"
        for at, entry in enumerate(_contents(path).orphans)
    ]


def _holds_objects(path: Path) -> bool:
    """Other JSON files may lie beside it, such as COCO's captions."""
    with suppress(OSError):
        text = text_of(path)
        return '"images"' in text and ('"segmentation"' in text or '"bbox"' in text)
    return False


def _sources_in(path: Path, folder: PurePosixPath) -> list[CocoAnnotation]:
    images = _contents(path).images
    files = [folder / str(x["file_name"]).replace("\\", "/").lstrip("/") for x in images]
    stems = [file.parent / file.stem for file in files]
    counts = Counter(stems)
    # As among the inputs, names that would clash keep their suffix.
    names = [file if counts[stem] > 1 else stem for file, stem in zip(files, stems, strict=True)]
    return [
        CocoAnnotation(str(name), path, place=at, file_name=file.name)
        for at, (name, file) in enumerate(zip(names, files, strict=True))
    ]


def _contents(path: Path) -> _Contents:
    try:
        return _parsed(path, path.stat().st_mtime_ns)
    except (OSError, ValueError, RecursionError) as error:
        raise InputError(f"'{path}' cannot be read as a COCO file: {error}") from None
    except KeyError as error:
        raise InputError(f"'{path}' is JSON, but not a COCO file: it lacks {error}") from None
    except (TypeError, AttributeError):
        cause = "it needs a list of images and a list of annotations"
        raise InputError(f"'{path}' is JSON, but not a COCO file: {cause}") from None


@lru_cache(maxsize=4)  # a data set has a file for each split
def _parsed(path: Path, version: int) -> _Contents:
    whole = json.loads(text_of(path))
    images = [
        {"id": x["id"], "file_name": x["file_name"]} | {k: x.get(k) for k in ("height", "width")}
        for x in whole["images"]
    ]
    if not images:
        raise ValueError("it lists no images")
    exact = {str(image["id"]) for image in images}
    by_number = {_as_number(text): text for text in sorted(exact)}
    owned: dict[str | None, list[Entry]] = defaultdict(list)
    for entry in whole["annotations"]:
        text = str(entry.get("image_id"))
        owned[text if text in exact else by_number.get(_as_number(text))].append(entry)
    counts = Counter(str(image["id"]) for image in images)
    objects = [owned[str(x["id"])] if counts[str(x["id"])] == 1 else None for x in images]
    return _Contents(images, objects, owned[None])


def _as_number(text: str) -> str:
    """One spelling for the ids 7, 007 and 7.0."""
    found = re.fullmatch(r"\s*0*(\d+)(\.0*)?\s*", text)
    return found[1] if found else text


def _size_of(image: Entry, shape: tuple[int, ...] | None, max_pixels: float) -> tuple[int, int]:
    """A tool that never opened the picture leaves its size out, or at zero."""
    given = image["height"], image["width"]
    sides = _numbers(shape if shape and not any(given) else given, "its height and width")
    if sides.shape != (2,) or (sides < 1).any() or (sides % 1).any():
        raise InputError(f"its height and width must be whole numbers above 0, got {given}")
    height, width = map(int, sides)
    if height * width > max_pixels:
        raise InputError(f"its {width} x {height} pixels are past max_pixels={max_pixels:.0f}")
    return height, width


def _numbers(values: Any, what: str) -> Array:
    with suppress(ValueError, TypeError, OverflowError):
        numbers = np.array(values, float)
        if np.isfinite(numbers).all():
            return numbers
    raise InputError(f"{what} must be finite numbers, with no null or NaN among them")


def _called(entry: Entry, at: int) -> str:
    return f"annotation {entry.get('id', at + 1)}"


def _drawn(
    entries: list[Entry], size: tuple[int, int]
) -> tuple[dict[str, Pixels], dict[str, Pixels], str]:
    """A picture's objects, its crowds, and the kind of mask that they make."""
    names = [_called(entry, at) for at, entry in enumerate(entries)]
    if len(set(names)) < len(names):
        names = [f"{name} (number {at} of its image)" for at, name in enumerate(names, 1)]
    pieces = [_pieces(x.get("segmentation"), name) for x, name in zip(entries, names, strict=True)]
    polygons = [x for own in pieces for x in own if isinstance(x, np.ndarray)]
    in_shares = bool(polygons) and all(map(are_shares, polygons))
    scale = size[::-1] if in_shares else (1, 1)
    objects: dict[str, Pixels] = {}
    crowds: dict[str, Pixels] = {}
    for entry, name, own in zip(entries, names, pieces, strict=True):
        inside = np.zeros(size, bool, order="F")
        for x in own:
            inside |= _runs(x, size, name) if isinstance(x, dict) else _fill(x * scale, size, name)
        is_crowd = str(entry.get("iscrowd")).lower() in ("1", "1.0", "true")
        (crowds if is_crowd else objects)[name] = np.nonzero(inside)
    return objects, crowds, "coco shares" if in_shares else "coco"


def _pieces(outline: Any, name: str) -> list[Array | Entry]:
    """Polygons (n, 2), and masks as run lengths."""
    if not outline or outline == [[]]:
        raise InputError(BOX_ALONE)
    if not isinstance(outline, list) or not _is_a_piece(outline[0]):
        outline = [outline]
    return [x if isinstance(x, dict) else _points(x, name) for x in outline]


def _is_a_piece(first: Any) -> bool:
    """Whether an outline's first member is a whole piece, and not a number or a point."""
    if isinstance(first, dict):
        return "counts" in first
    return isinstance(first, list) and (len(first) != 2 or isinstance(first[0], list | dict))


def _points(polygon: Any, name: str) -> Array:
    """From a flat list of x and y, from pairs, or from points that name their x and y."""
    if isinstance(polygon, list):
        polygon = [(x.get("x"), x.get("y")) if isinstance(x, dict) else x for x in polygon]
    numbers = _numbers(polygon, f"the points of {name}")
    if numbers.size % 2 or numbers.shape[1:] not in ((), (2,), (1, 2)):
        raise InputError(f"the points of {name} must be pairs of x and y")
    return numbers.reshape(-1, 2)


def _fill(points: Array, size: tuple[int, int], name: str) -> Array:
    """The pixels within a polygon, as pycocotools draws them."""
    if len(points) < 3:
        return np.zeros(size, bool)
    # pycocotools takes memory for each pixel of the outline's length, and checks nothing.
    reach = 10 * max(size)
    if np.abs(points).max() > reach:
        raise InputError(f"the points of {name} lie far outside the picture")
    if np.abs(np.diff(points, axis=0)).sum() > max(4 * size[0] * size[1], 100 * reach):
        raise InputError(f"the outline of {name} is longer than any object's could be")
    tools = import_extra("pycocotools.mask", "coco", "a COCO file")
    return tools.decode(tools.frPyObjects([points.ravel().tolist()], *size))[..., 0] > 0


def _runs(mask: Entry, size: tuple[int, int], name: str) -> Array:
    """A mask from the lengths of its runs, which go down the columns and begin outside it."""
    given = _numbers(mask.get("size", size), f"the size of {name}")
    if given.tolist() != list(size):
        raise InputError(f"a mask's size is {mask['size']}, but its picture's is {list(size)}")
    counts = mask.get("counts")
    lengths = _numbers(_expanded(counts) if isinstance(counts, str) else counts, f"{name}'s counts")
    if lengths.ndim != 1 or (lengths < 0).any() or lengths.sum() != size[0] * size[1]:
        raise InputError(f"the counts of {name} do not add up to the picture's pixels")
    inside = np.arange(len(lengths)) % 2 == 1
    return inside.repeat(lengths.astype(np.intp)).reshape(size, order="F")


def _expanded(text: str) -> list[int]:
    """COCO's compressed counts. pycocotools would draw a damaged text from unwritten memory.

    A character holds five bits of a signed number, lowest first, and a flag if more follow.
    From the fourth on, a number is the change from the last but one.
    """
    lengths: list[int] = []
    value = shift = 0
    for character in text:
        bits = ord(character) - ord("0")
        value |= (bits & 0b11111) << shift
        shift += 5
        if not bits & 0b100000:
            if bits & 0b10000:
                value -= 1 << shift
            lengths.append(value + (lengths[-2] if len(lengths) > 2 else 0))
            value = shift = 0
    return lengths
