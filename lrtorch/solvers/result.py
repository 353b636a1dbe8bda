"""What a decomposition returns: its parts, and the factors of the low-rank one."""

from dataclasses import KW_ONLY, dataclass, field
from typing import TYPE_CHECKING, Any, Generic, TypeVar

import numpy as np
import scipy.sparse
import torch
from torch import Tensor

from lrtorch.errors import InputError
from lrtorch.ops.axes import Axes, Dim
from lrtorch.ops.devices import full_precision
from lrtorch.ops.spectral import at_unit_norm, numerical_rank, svd_of_low_rank
from lrtorch.solvers.loop import History, Solved

if TYPE_CHECKING:
    from lrtorch.solvers.admm import AdmmState

Array = TypeVar("Array")


@dataclass(frozen=True)
class Decomposition(Solved, Generic[Array]):
    """X = low_rank + sparse + noise, and how each matrix's solve ended.

    `decompose` gives `noise`, `rank`, `filled` and `reliable`, and `Admm.solve` gives `state`.

    Attributes:
        low_rank: (..., m, n).
        sparse: (..., m, n).
        converged: (...), whether the method did what it states.
        iterations: (...).
        residual: (...), the violation of the constraints over |X|_F, or else what `tol` bounds.
        noise: (..., m, n), X less the other two, and zero in its gaps.
        rank: (...), of low_rank. Under a tubal term, its tubal rank.
        filled: (..., m, n), X with the best estimate in its gaps.
        reliable: (...), whether low_rank is likely to be the true low-rank part. None if it was
            not checked.
        history: if it was asked for.
        state: of `Admm.solve`, to start another solve from.
        dim: the axes of the rows, the columns and any tubes. By default they are the last two.
    """

    low_rank: Array
    sparse: Array
    converged: Array
    iterations: Array
    residual: Array
    _: KW_ONLY
    noise: Array | None = None
    rank: Array | None = None
    filled: Array | None = None
    reliable: Array | None = None
    history: History[Array] | None = None
    state: "AdmmState | None" = field(default=None, repr=False, compare=False)
    dim: Dim = field(default=((-2,), (-1,)), repr=False)

    @property
    def mixture(self) -> Tensor | None:
        """(B, candidates): the weights that an ensemble of graphs learnt in `Admm.solve`."""
        return getattr(self.state and self.state.of_smooth, "mixture", None)

    def svd(self) -> tuple[Any, Any, Any]:
        """The factors of the low-rank part, as `torch.linalg.svd` gives them, cut at the rank.

        The work follows the rank: no SVD of the whole matrix is taken.

        Returns:
            `left` (..., m, r), `values` (..., r) and `right` (..., r, n): tensors for a tensor,
            and else NumPy arrays. Rows and columns are those of `dim`, with any tubes among the
            columns. r is the batch's largest rank, and a matrix's values are zero past its own.
            A row or a column that is NaN in `low_rank` is NaN in its factor.

        Example:
            >>> matrix = torch.randn(60, 2) @ torch.randn(2, 50)
            >>> left, values, right = lrtorch.decompose(matrix).svd()
            >>> torch.allclose(left * values @ right, matrix, atol=1e-3), len(values)
            (True, 2)
        """
        if isinstance(self.low_rank, list):
            raise InputError("svd needs matrices of one shape; decompose a batch, not a list")
        low_rank = _as_tensor(self.low_rank)
        axes = Axes.of(low_rank.shape, self.dim)
        matrices = axes.gathered(low_rank)
        matrices = matrices.reshape(-1, *matrices.shape[-2:])
        # A three-way tensor's rank need not be that of these matrices.
        ranks = None if self.rank is None or axes.tubes else _as_tensor(self.rank)
        with full_precision(matrices.device):
            factors = _factors(matrices, ranks)
        factors = [x.reshape(axes.batch + x.shape[1:]) for x in factors]
        if not isinstance(self.low_rank, Tensor):
            factors = [x.resolve_conj().numpy() for x in factors]
        left, values, right = factors
        return left, values, right


def _factors(matrices: Tensor, ranks: Tensor | None) -> list[Any]:
    """U, s and V^T of (B, m, n)."""
    is_empty = matrices.isnan()
    matrices = matrices.masked_fill(is_empty, 0)
    if ranks is None:
        ranks = numerical_rank(at_unit_norm(matrices.detach())[0])
    left, values, right = svd_of_low_rank(matrices, int(ranks.max()))
    is_past_rank = torch.arange(values.shape[1], device=values.device) >= ranks.reshape(-1, 1)
    return [
        left.masked_fill(is_empty.all(2, keepdim=True), torch.nan),
        values.masked_fill(is_past_rank, 0),
        right.masked_fill(is_empty.all(1, keepdim=True), torch.nan),
    ]


def _as_tensor(part: Any) -> Tensor:
    """From any kind of container that `decompose` returns."""
    if isinstance(part, Tensor):
        return part.to_dense()
    return torch.tensor(part.toarray() if scipy.sparse.issparse(part) else np.asarray(part))
