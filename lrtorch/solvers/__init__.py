"""One iteration loop, and the solvers that run in it."""

from lrtorch.solvers.admm import Admm
from lrtorch.solvers.flat_embedding import Embedding, FlatEmbedding
from lrtorch.solvers.gradient import GradientSolver
from lrtorch.solvers.loop import History, Status
from lrtorch.solvers.noisy_round import Factors, NoisySettings
from lrtorch.solvers.noisy_solver import NoisyFit, NoisySolver
from lrtorch.solvers.result import Decomposition

__all__ = [
    "Admm",
    "Decomposition",
    "Embedding",
    "Factors",
    "FlatEmbedding",
    "GradientSolver",
    "History",
    "NoisyFit",
    "NoisySettings",
    "NoisySolver",
    "Status",
]
