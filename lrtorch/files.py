"""Writing a file whole or not at all."""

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
