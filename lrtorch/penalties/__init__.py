"""The terms of the objective, each with its value and its update."""

from lrtorch.penalties.base import Block, Penalty, Problem, Term, Update
from lrtorch.penalties.checking import check_term
from lrtorch.penalties.entrywise import L1, L12, L23, MCP, LogSum, Lp, ReweightedL1
from lrtorch.penalties.factored import FactoredSchatten
from lrtorch.penalties.graph import EnsembleLaplacian, Laplacian, NeighbourEnsemble
from lrtorch.penalties.group import L21, TreeNorm
from lrtorch.penalties.spectral import Lifted, PartialSum, Schatten
from lrtorch.penalties.three_way import Tubal, Unfoldings

__all__ = [
    "L1",
    "L12",
    "L21",
    "L23",
    "MCP",
    "Block",
    "EnsembleLaplacian",
    "FactoredSchatten",
    "Laplacian",
    "Lifted",
    "LogSum",
    "Lp",
    "NeighbourEnsemble",
    "PartialSum",
    "Penalty",
    "Problem",
    "ReweightedL1",
    "Schatten",
    "Term",
    "TreeNorm",
    "Tubal",
    "Unfoldings",
    "Update",
    "check_term",
]
