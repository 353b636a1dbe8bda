"""The formats that Pillow reads, with the depth that it would drop."""

import io
import re
import struct
from pathlib import Path
from typing import Any

import numpy as np
from PIL import Image, ImageCms

from lrtorch.errors import InputError, import_extra
from lrtorch.io.source import CUT_SHORT, ORIENTATION_TAG, Array, Picture, Reader

# Only these are tried: Pillow would hand some others, such as EPS, to another program.
_MARKS = {
    "JPEG": rb"\xff\xd8\xff",
    "PNG": rb"\x89PNG",
    "GIF": rb"GIF8[79]a",
    "WEBP": rb"RIFF....WEBP",
    "BMP": rb"BM....\0\0\0\0",
    "AVIF": rb"....ftyp(avi[fs]|m[is]f1(....){1,6}avi[fs])",
    "JPEG2000": rb"\0\0\0\x0cjP  |\xff\x4f\xff\x51",
    "QOI": rb"qoif",
    "PSD": rb"8BPS",
    "DDS": rb"DDS \x7c",
    "SGI": rb"\x01\xda[\0\1][\1\2]",
    "SUN": rb"\x59\xa6\x6a\x95",
}
_ANIMATED = ("GIF", "PNG", "WEBP", "AVIF")  # the further pictures of the others are not frames


def _format(head: bytes) -> str | None:
    return next((name for name, mark in _MARKS.items() if re.match(mark, head, re.DOTALL)), None)


class PillowReader(Reader):
    suffixes = (
        *(".jpg", ".jpeg", ".jpe", ".jfif", ".mpo", ".png", ".apng", ".gif", ".webp", ".bmp"),
        *(".avif", ".jp2", ".j2k", ".j2c", ".jpc", ".jpf", ".jpx", ".qoi", ".psd", ".dds", ".sgi"),
    )
    unmarked = (".tga", ".pcx", ".ico")

    def __init__(self, path: Path) -> None:
        with path.open("rb") as file:
            kind = _format(file.read(64)) or path.suffix[1:].upper()
            file.seek(-1, io.SEEK_END)
            ended = file.read() in b";\0"
        self.path, self.image = path, Image.open(path, formats=[kind])
        # An animated PNG may begin with a still for viewers that cannot play it.
        self.first = int(bool(self.image.info.get("default_image")))
        self.whole = getattr(self.image, "n_frames", 1) - self.first if kind in _ANIMATED else 1
        count = self.whole + (kind == "GIF" and not ended)  # the frame that is lost fails
        self.frames = count if count > 1 else None

    @staticmethod
    def recognises(head: bytes) -> bool:
        return _format(head) is not None

    def pixels(self, frame: int) -> int:
        return self.image.width * self.image.height

    def read(self, frame: int) -> Picture:
        if frame >= self.whole:
            raise InputError(CUT_SHORT)
        if self.frames or self.first:
            self.image.seek(self.first + frame)
        tiles: Any = self.image.tile
        layout = tiles[0][3] if self.image.format == "PNG" and tiles and not self.frames else None
        if layout in ("RGB;16B", "RGBA;16B", "LA;16B"):
            orientation = self.image.getexif().get(ORIENTATION_TAG, 1)
            profile = self.image.info.get("icc_profile")
            return Picture.of(_deep_png(self.path, layout), profile=profile).upright(orientation)
        return picture_of(self.image)

    def close(self) -> None:
        self.image.close()


class HeifReader(Reader):
    suffixes = (".heic", ".heif", ".hif")

    def __init__(self, path: Path) -> None:
        import_extra("pillow_heif", "heic", "HEIC").register_heif_opener()
        self.image = Image.open(path, formats=["HEIF"])  # at its primary picture

    @staticmethod
    def recognises(head: bytes) -> bool:
        return bool(re.match(rb"....ftyp(he[iv][cxms]|m[is]f1)", head, re.DOTALL))

    def pixels(self, frame: int) -> int:
        return self.image.width * self.image.height

    def read(self, frame: int) -> Picture:
        count = getattr(self.image, "n_frames", 1)
        notes = [f"it holds {count} pictures, and the primary one was used"] if count > 1 else []
        return picture_of(self.image, *notes)

    def close(self) -> None:
        self.image.close()


def picture_of(image: Image.Image, *notes: str) -> Picture:
    image.load()
    orientation = image.getexif().get(ORIENTATION_TAG, 1)  # gone, if Pillow has obeyed it
    return as_stored(image, *notes).upright(orientation)


def as_stored(image: Image.Image, *notes: str) -> Picture:
    """Not turned by its EXIF orientation."""
    more: dict[str, Any] = {"notes": notes, "profile": image.info.get("icc_profile")}
    if image.format in ("JPEG", "MPO"):
        more |= {"lossy": True, "thermal": raw_thermal(image)}
    if image.mode == "P":
        more["indices"] = np.array(image)[..., None]
    if image.mode == "CMYK":
        image, more["profile"] = from_cmyk(image, more["profile"]), None
    if image.mode.startswith(("I", "F")):
        array, clear = np.array(image), image.info.get("transparency")
        more["present"] = None if clear is None else (array != clear)[..., None]
    else:
        mode = "L" if image.mode in ("1", "L", "LA") else "RGB"
        mode += "A" if image.has_transparency_data else ""
        array = np.array(image if image.mode == mode else image.convert(mode))
    return Picture.of(array, **more)


def from_cmyk(image: Image.Image, profile: bytes | None) -> Image.Image:
    if profile and profile[16:20] == b"CMYK":
        srgb = ImageCms.createProfile("sRGB")
        image = (
            ImageCms.profileToProfile(image, io.BytesIO(profile), srgb, outputMode="RGB") or image
        )
    return image.convert("RGB")


def _deep_png(path: Path, layout: str) -> Array:
    """Pillow keeps each sample's high byte. Told another layout, it gives the rest."""

    def read_as(other: str) -> Array:
        with Image.open(path, formats=["PNG"]) as image:
            image.tile = [image.tile[0]._replace(args=other)]
            return np.array(image)

    if layout == "LA;16B":
        return read_as("RGBA").view(">u2")
    return read_as(layout).astype(np.uint16) << 8 | read_as(layout.replace("16B", "16L"))


_UNREAD = "it is a radiometric JPEG whose raw thermal picture is not read, so its preview was used"
_MAKERS = ("flir", "infiray", "hikmicro", "seek thermal", "testo", "fluke")


def raw_thermal(image: Image.Image) -> Array | str | None:
    """FLIR's frame as (H, W, 1); for other makers, a note; for a plain JPEG, None."""
    segments = getattr(image, "applist", [])
    flir = [data[8:] for name, data in segments if name == "APP1" and data.startswith(b"FLIR\0")]
    if flir:
        try:
            return _from_flir(b"".join(flir))[..., None]
        except (struct.error, ValueError, OSError, StopIteration):
            return _UNREAD
    make_tag = 271
    maker = str(image.getexif().get(make_tag, "")).lower()
    dji = maker.startswith("dji") and any(name == "APP3" for name, _ in segments)
    return _UNREAD if dji or maker.startswith(_MAKERS) else None


def _from_flir(data: bytes) -> Array:
    """A header points at a directory of records, of which one holds a PNG or bare samples."""
    order = ">" if 100 <= struct.unpack_from(">I", data, 20)[0] < 200 else "<"
    start, count = struct.unpack_from(f"{order}II", data, 24)
    entry_size = 32
    entries = (
        struct.unpack_from(f"{order}H10xII", data, start + entry_size * n) for n in range(count)
    )
    raw_record = 1
    record = next(data[at : at + size] for kind, at, size in entries if kind == raw_record)
    order = "<" if record[:2] == b"\2\0" else ">"
    header_size = 32
    (width, height), body = struct.unpack_from(f"{order}HH", record, 2), record[header_size:]
    if not body.startswith(b"\x89PNG"):
        return np.frombuffer(body, f"{order}u2", width * height).reshape(height, width).astype("u2")
    with Image.open(io.BytesIO(body), formats=["PNG"]) as png:
        frame = np.array(png).astype("u2")
    # Most models write this PNG with its bytes swapped; the right order is the smooth one.
    return min(frame, frame.byteswap(), key=lambda x: np.abs(np.diff(x.astype(int))).mean())
