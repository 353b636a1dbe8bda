"""Reading pictures, masks and clips. The command and the Python interface share it."""

from lrtorch.io.mask import Mask
from lrtorch.io.masks import load_mask

__all__ = ["Mask", "load_mask"]
