"""One iteration loop, and the splittings that run in it."""

from lrtorch.solvers.admm import Admm, Decomposition
from lrtorch.solvers.flat_embedding import Embedding, FlatEmbedding
from lrtorch.solvers.loop import Status

__all__ = ["Admm", "Decomposition", "Embedding", "FlatEmbedding", "Status"]
