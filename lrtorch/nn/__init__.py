"""Modules with weights of their own: solvers unrolled to a few steps, and the tasks' heads."""

from lrtorch.nn.examples import Example, collect
from lrtorch.nn.fitting import Schedule, fit_head
from lrtorch.nn.head_file import head_bytes, load_head
from lrtorch.nn.mask_head import MaskHead
from lrtorch.nn.unrolled import UnrolledAdmm, UnrolledGradient

__all__ = [
    "Example",
    "MaskHead",
    "Schedule",
    "UnrolledAdmm",
    "UnrolledGradient",
    "collect",
    "fit_head",
    "head_bytes",
    "load_head",
]
