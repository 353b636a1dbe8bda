"""Results as PNG files."""

import io
import struct
import zlib

import numpy as np
from PIL import Image

from lrtorch.io.source import Array

_UP = 2  # the filter that stores each row less the one above


def encode_png(plane: Array, profile: bytes | None = None) -> bytes:
    if plane.ndim == 2 and plane.dtype == np.uint8:
        return _grey_png(plane)
    encoded = io.BytesIO()
    Image.fromarray(plane).save(encoded, "PNG", compress_level=1, icc_profile=profile)
    return encoded.getvalue()


def _grey_png(plane: Array) -> bytes:
    """Pillow tries every filter on every row, which for maps took a sixth of a whole run."""
    height, width = plane.shape
    rows = np.full((height, 1 + width), _UP, np.uint8)
    rows[:, 1:] = plane
    rows[1:, 1:] -= plane[:-1]
    packer = zlib.compressobj(1, strategy=zlib.Z_RLE)
    header = b"IHDR" + struct.pack(">IIBBBBB", width, height, 8, 0, 0, 0, 0)
    chunks = header, b"IDAT" + packer.compress(rows.data) + packer.flush(), b"IEND"
    framed = (struct.pack(">I", len(c) - 4) + c + struct.pack(">I", zlib.crc32(c)) for c in chunks)
    return b"\x89PNG\r\n\x1a\n" + b"".join(framed)
