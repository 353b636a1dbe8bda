"""One iteration loop, and the splittings that run in it."""

from lrtorch.solvers.admm import Admm, Decomposition
from lrtorch.solvers.flat import Embedding, FlatEmbedding

__all__ = ["Admm", "Decomposition", "Embedding", "FlatEmbedding"]
