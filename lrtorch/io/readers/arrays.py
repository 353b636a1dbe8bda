"""Formats that hold bare arrays: NumPy, FITS and the Netpbm family."""

import re
from pathlib import Path
from typing import Any

import netpbmfile
import numpy as np

from lrtorch.errors import InputError, import_extra
from lrtorch.io.source import CUT_SHORT, Picture, Reader


class NumpyReader(Reader):
    suffixes = (".npy",)

    def __init__(self, path: Path) -> None:
        self.array = array = np.load(path, mmap_mode="r", allow_pickle=False)
        if array.ndim not in (2, 3, 4) or not array.size:
            raise InputError(f"an array of shape {array.shape} is neither a frame nor a stack")
        if array.ndim == 4 or (array.ndim == 3 and array.shape[2] > 4):
            self.frames = len(array)

    @staticmethod
    def recognises(head: bytes) -> bool:
        return head.startswith(b"\x93NUMPY")

    def _frame(self, frame: int) -> Any:
        array = self.array[frame] if self.frames else self.array
        return np.moveaxis(array, 0, -1) if self.array.ndim == 4 and array.shape[-1] > 4 else array

    def pixels(self, frame: int) -> int:
        return int(np.prod(self._frame(frame).shape[:2]))

    def read(self, frame: int) -> Picture:
        return Picture.of(np.array(self._frame(frame)))


class FitsReader(Reader):
    """The planes of every image in the file are its frames. Three alone are red, green and blue."""

    suffixes = (".fits", ".fit", ".fts")

    def __init__(self, path: Path) -> None:
        self.file = import_extra("astropy.io.fits", "fits", "FITS").open(path, memmap=False)
        images = [unit for unit in self.file if unit.is_image and len(unit.shape) >= 2]
        if not images:
            raise InputError("this FITS file holds no image, only tables or headers")
        self.colour = len(images) == 1 and images[0].shape[:-2] == (3,)
        self.planes = [(unit, at) for unit in images for at in np.ndindex(unit.shape[:-2])]
        self.frames = None if self.colour or len(self.planes) == 1 else len(self.planes)

    @staticmethod
    def recognises(head: bytes) -> bool:
        return head.startswith(b"SIMPLE  =")

    def pixels(self, frame: int) -> int:
        return int(np.prod(self.planes[frame][0].shape[-2:]))

    def read(self, frame: int) -> Picture:
        unit, at = self.planes[frame]
        array = np.moveaxis(unit.data, 0, -1) if self.colour else np.atleast_3d(unit.section[at])
        array = array[::-1]  # rows run upwards
        return Picture.of(array, present=np.isfinite(array).all(2, keepdims=True))

    def close(self) -> None:
        self.file.close()


class NetpbmReader(Reader):
    """Pillow has no PAM, and cuts deep colour to 8 bits."""

    suffixes = (".pbm", ".pgm", ".ppm", ".pnm", ".pam", ".pfm")

    def __init__(self, path: Path) -> None:
        try:
            self.file = netpbmfile.NetpbmFile(path)
        except ValueError:
            raise InputError(CUT_SHORT) from None
        self.frames = self.file.frames if self.file.frames > 1 else None
        self.array: Any = None

    @staticmethod
    def recognises(head: bytes) -> bool:
        return bool(re.match(rb"P[1-6fF](\s|#.*\n)+\d+(\s|#.*\n)+\d|P7\s+(#|[A-Z]{5})", head))

    def pixels(self, frame: int) -> int:
        return int(self.file.width * self.file.height)

    def read(self, frame: int) -> Picture:
        file = self.file
        if self.array is None:
            self.array = file.asarray()
        array, top = self.array[frame] if self.frames else self.array, file.maxval
        if file.magicnumber in ("P1", "P4"):
            array = ~array.astype(bool)  # one is black
        elif array.dtype.kind == "f":
            array = array[::-1]  # rows run upwards
        elif top < 255:
            array = (array * (255 / top)).round().astype(np.uint8)
        return Picture.of(array)

    def close(self) -> None:
        self.file.close()
