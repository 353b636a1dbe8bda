"""The raw frame that a thermal camera stores within its JPEG, behind a colour preview."""

import io
import struct

import numpy as np
from PIL import Image

from lrtorch.io.source import Array

_RAW_RECORD, _ENTRY, _RECORD_HEADER = 1, 32, 32
_UNREAD = "it is a radiometric JPEG whose raw thermal picture is not read, so its preview was used"
_MAKERS = ("flir", "infiray", "hikmicro", "seek thermal", "testo", "fluke")
_MAKE_TAG = 271


def raw_thermal(image: Image.Image) -> Array | str | None:
    """FLIR's frame as (H, W, 1); for other makers, a note; for a plain JPEG, None."""
    segments = getattr(image, "applist", [])
    flir = [data[8:] for name, data in segments if name == "APP1" and data.startswith(b"FLIR\0")]
    if flir:
        try:
            return _from_flir(b"".join(flir))[..., None]
        except (struct.error, ValueError, OSError, StopIteration):
            return _UNREAD
    maker = str(image.getexif().get(_MAKE_TAG, "")).lower()
    dji = maker.startswith("dji") and any(name == "APP3" for name, _ in segments)
    return _UNREAD if dji or maker.startswith(_MAKERS) else None


def _from_flir(data: bytes) -> Array:
    """A header points at a directory of records, of which one holds a PNG or bare samples."""
    order = ">" if 100 <= struct.unpack_from(">I", data, 20)[0] < 200 else "<"
    start, count = struct.unpack_from(f"{order}II", data, 24)
    entries = (struct.unpack_from(f"{order}H10xII", data, start + _ENTRY * n) for n in range(count))
    record = next(data[at : at + size] for kind, at, size in entries if kind == _RAW_RECORD)
    order = "<" if record[:2] == b"\2\0" else ">"
    (width, height), body = struct.unpack_from(f"{order}HH", record, 2), record[_RECORD_HEADER:]
    if not body.startswith(b"\x89PNG"):
        return np.frombuffer(body, f"{order}u2", width * height).reshape(height, width).astype("u2")
    with Image.open(io.BytesIO(body), formats=["PNG"]) as png:
        frame = np.array(png).astype("u2")
    # Most models write this PNG with its bytes swapped; the right order is the smooth one.
    return min(frame, frame.byteswap(), key=lambda x: np.abs(np.diff(x.astype(int))).mean())
