"""Modules with weights of their own: solvers unrolled to a few steps, and the tasks' heads."""

from lrtorch.nn.fitting import Adapted, Example, Schedule, adapt_head, collect, fit_head, overlap
from lrtorch.nn.mask_head import MaskHead, head_bytes, load_head
from lrtorch.nn.unrolled import UnrolledAdmm, UnrolledGradient

__all__ = [
    "Adapted",
    "Example",
    "MaskHead",
    "Schedule",
    "UnrolledAdmm",
    "UnrolledGradient",
    "adapt_head",
    "collect",
    "fit_head",
    "head_bytes",
    "load_head",
    "overlap",
]
