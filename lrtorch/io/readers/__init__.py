"""A reader for each family of formats."""

from pathlib import Path

from lrtorch.io.readers.arrays import FitsReader, NetpbmReader, NumpyReader
from lrtorch.io.readers.pillow import HeifReader, PillowReader
from lrtorch.io.readers.tiff import TiffReader
from lrtorch.io.readers.video import VideoReader
from lrtorch.io.source import Reader

READERS: tuple[type[Reader], ...] = (
    PillowReader,
    TiffReader,
    HeifReader,
    NumpyReader,
    NetpbmReader,
    FitsReader,
    VideoReader,
)
SUFFIXES = {suffix for reader in READERS for suffix in (*reader.suffixes, *reader.unmarked)}
SHARED_SUFFIXES = {suffix for reader in READERS for suffix in reader.shared}

# Pictures that no reader takes. They are named, so that nobody thinks that they were run.
UNREAD = {
    "camera RAW": [
        *(".dng", ".cr2", ".cr3", ".crw", ".nef", ".nrw", ".arw"),
        *(".pef", ".srw", ".raf", ".orf", ".rw2", ".raw"),
    ],
    "JPEG XL": [".jxl"],
    "JPEG XR": [".jxr", ".wdp"],
    "OpenEXR": [".exr"],
    "Radiance HDR": [".hdr"],
    "DICOM": [".dcm", ".dicom"],
    "vector drawings": [".svg", ".svgz", ".eps", ".emf", ".wmf"],
    "editors' own files": [".xcf", ".kra"],
}
_UNREAD_MARKS = {
    "JPEG XL": (b"\xff\x0a", b"\0\0\0\x0cJXL "),
    "OpenEXR": (b"v/1\x01",),
    "Radiance HDR": (b"#?RADIANCE",),
}


def unread_kind(path: Path) -> str | None:
    with path.open("rb") as file:
        head = file.read(132)
    kinds = [kind for kind, marks in _UNREAD_MARKS.items() if head.startswith(marks)]
    kinds += ["DICOM"] if head[128:] == b"DICM" else []
    kinds += [kind for kind, suffixes in UNREAD.items() if path.suffix.lower() in suffixes]
    return kinds[0] if kinds else None
