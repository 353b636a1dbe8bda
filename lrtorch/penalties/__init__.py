"""The terms of the objective, each with its value and its proximal step."""

from lrtorch.penalties.base import Penalty
from lrtorch.penalties.entrywise import L1, L12, L23, ReweightedL1
from lrtorch.penalties.graph import EnsembleLaplacian, Laplacian
from lrtorch.penalties.group import L21, TreeNorm
from lrtorch.penalties.schatten import FactoredSchatten, Schatten

__all__ = [
    "L1",
    "L12",
    "L21",
    "L23",
    "EnsembleLaplacian",
    "FactoredSchatten",
    "Laplacian",
    "Penalty",
    "ReweightedL1",
    "Schatten",
    "TreeNorm",
]
