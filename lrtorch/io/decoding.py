"""Choosing a file's reader by its contents, and naming the file in whatever goes wrong."""

import logging
import threading
import warnings
from collections.abc import Iterator
from contextlib import closing, contextmanager
from pathlib import Path

from PIL import Image, UnidentifiedImageError

from lrtorch.errors import InputError, MissingExtraError
from lrtorch.io.readers import READERS, SUFFIXES, UNREAD, unread_kind
from lrtorch.io.readers.video import VideoReader
from lrtorch.io.source import CUT_SHORT, Picture, Reader, Source

_stacks: dict[tuple[Path, int, int], tuple[Reader, threading.Lock]] = {}
_stacks_lock = threading.Lock()


def reader_for(path: Path) -> type[Reader] | None:
    """By the file's contents."""
    with path.open("rb") as file:
        head = file.read(512)
    reader = next((each for each in READERS if each.recognises(head)), None)
    suffix = path.suffix.lower()
    if reader is None:
        may_be_video = suffix not in SUFFIXES or suffix in VideoReader.suffixes
        may_be_video &= b"\0" in head or not head.isascii()  # text is a playlist at best
    else:  # Motion JPEG begins as a JPEG does, but so does a photograph with others appended
        may_be_video = head.startswith(b"\xff\xd8\xff") and suffix not in reader.suffixes
        may_be_video &= b"Exif" not in head[:32] or suffix in VideoReader.suffixes
    return VideoReader if may_be_video and VideoReader.holds_frames(path) else reader


def take_over_decoders() -> None:
    """max_pixels replaces Pillow's limit, and a bad file is reported once, by us."""
    Image.MAX_IMAGE_PIXELS = None
    warnings.filterwarnings("ignore", module=r"(PIL|astropy|skimage\.color)\b")
    logging.getLogger("tifffile").setLevel(logging.CRITICAL)


@contextmanager
def reading(source: Source) -> Iterator[None]:
    """Decoders raise all manner of errors on a damaged file; name the file in one kind."""
    try:
        yield
    except (InputError, MissingExtraError) as error:
        raise InputError(f"{source}: {error}") from None
    except (UnidentifiedImageError, EOFError):
        raise InputError(f"{source}: {CUT_SHORT}") from None
    except MemoryError:
        raise InputError(f"{source}: there is not enough memory to read it") from None
    except Exception as error:
        cause = getattr(error, "strerror", None) or str(error) or type(error).__name__
        raise InputError(f"{source}: it cannot be read: {cause}") from None


def _open(path: Path) -> Reader:
    if not path.stat().st_size:
        raise InputError("the file is empty")
    reader, suffix = reader_for(path), path.suffix.lower()
    # Camera RAW begins like TIFF, which would give its small preview.
    if (reader is None or suffix in UNREAD["camera RAW"]) and (kind := unread_kind(path)):
        raise InputError(f"lrtorch does not read {kind}; convert it to PNG or TIFF")
    reader = reader or next((each for each in READERS if suffix in each.unmarked), None)
    if reader is None and suffix in (*VideoReader.suffixes, *VideoReader.shared):
        reader = VideoReader  # it says what is wrong, or names the extra
    if reader is None:
        raise InputError("it is not an image")
    return reader(path)


@contextmanager
def opened(source: Source) -> Iterator[Reader]:
    """A stack stays open between its frames, since finding frame n afresh costs n steps."""
    with reading(source):
        if source.frame is None:
            with closing(_open(source.path)) as reader:
                yield reader
            return
        status = source.path.stat()
        key = source.path, status.st_size, status.st_mtime_ns
        with _stacks_lock:
            entry = _stacks.pop(key, None) or (_open(source.path), threading.Lock())
            _stacks[key] = entry
            # Eight stacks may be open at once.
            _close_all_but(8)
            entry[1].acquire()
        try:
            yield entry[0]
        finally:
            entry[1].release()


def _close_all_but(count: int) -> None:
    while len(_stacks) > count:
        reader, lock = _stacks.pop(next(iter(_stacks)))
        with lock:
            reader.close()


def close_stacks() -> None:
    with _stacks_lock:
        _close_all_but(0)


def frame_count(path: Path) -> int | None:
    """None for a single image, and for a damaged file, which is reported when it is read."""
    try:
        with opened(Source("", path)) as reader:
            return reader.frames
    except InputError:
        return None


def pixel_count(source: Source) -> int:
    with opened(source) as reader:
        return reader.pixels(source.frame or 0)


def decode(source: Source, max_pixels: float) -> Picture:
    with opened(source) as reader:
        pixels = reader.pixels(source.frame or 0)
        if pixels > max_pixels:
            raise InputError(f"its {pixels:,} pixels are past max_pixels={max_pixels:.0f}")
        return reader.read(source.frame or 0)
