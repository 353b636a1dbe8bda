"""Layers with weights of their own: solvers that are unrolled to a few steps."""

from lrtorch.nn.unrolled import UnrolledAdmm, UnrolledGradient

__all__ = ["UnrolledAdmm", "UnrolledGradient"]
