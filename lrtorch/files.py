"""Writing a file whole or not at all, and telling how a text file is encoded."""

import codecs
import os
import uuid
from contextlib import suppress
from pathlib import Path


def write_atomically(
    path: Path, data: bytes, scratch: Path | None = None, synced: bool = True
) -> None:
    """If `synced`, the data is on the disk before the name. `scratch` is on the same disk."""
    partial = (scratch or path.parent) / f".{uuid.uuid4().hex}.partial"
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        partial.write_bytes(data)
        if synced:
            sync(partial)
        partial.replace(path)
    except BaseException as error:
        with suppress(OSError):
            partial.unlink()
        if isinstance(error, OSError):
            raise OSError(error.errno, error.strerror, str(path)) from None
        raise


def sync(path: Path) -> None:
    """Wait for a file's contents, or a folder's names, to reach the disk."""
    folder = path.is_dir()
    # Windows and some network file systems cannot sync a folder.
    with suppress(*([OSError] if folder else [])):
        descriptor = os.open(path, os.O_RDONLY if folder else os.O_RDWR)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)


def unicode_form(data: bytes) -> str:
    """The encoding of a text file that is in Unicode. Windows' tools often write UTF-16."""
    if data.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return "utf-32"
    if data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return "utf-16"
    if 0 in data[:2]:  # UTF-16 with no mark: the first letter is ASCII
        return "utf-16-le" if data[0] else "utf-16-be"
    return "utf-8-sig"


def text_of(path: Path) -> str:
    """In any form of Unicode. Other bytes are kept as they are in file names."""
    data = path.read_bytes()
    form = unicode_form(data)
    return data.decode(form, "surrogateescape" if form == "utf-8-sig" else "replace")
