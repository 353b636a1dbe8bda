"""A fitted low-rank model of rows, and what it expects of a row that is partly known."""

from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from lrtorch.ops.devices import huge_pages_like
from lrtorch.ops.linear import conjugate_gradient

_CG_STEPS = 3  # in each round; the next one starts from their result


def squared_size(x: Tensor) -> Tensor:
    """|x|^2, of real or complex entries."""
    return (x.abs() if x.is_complex() else x).square()


class Factors(NamedTuple):
    """row = mean + unit * (scores @ components + noise of variance one).

    Attributes:
        mean: (B, 1, n).
        level: (B, 1, n), the noise's standard deviation.
        components: (B, k, n), orthonormal.
        gain: (B, 1, k), the share of a row's score that is signal; 0 for an unused component.
        copies: (B, 1, n), of each column. Together they weigh as one.
    """

    mean: Tensor
    level: Tensor
    components: Tensor
    gain: Tensor
    copies: Tensor | None = None

    @classmethod
    def without_components(cls, mean: Tensor, level: Tensor) -> "Factors":
        """Rows that are their (B, 1, n) mean, and noise."""
        return cls(mean, level, torch.zeros_like(mean), torch.zeros_like(level[..., :1]))

    @property
    def rank(self) -> Tensor:
        """The number of components in use: (B,)."""
        return (self.gain > 0).sum((1, 2))

    @property
    def unit(self) -> Tensor:
        """What each column is divided by: (B, 1, n)."""
        if self.copies is None:
            return self.level
        return self.level * self.copies.sqrt()

    @property
    def leverage(self) -> Tensor:
        """How far an entry of each column pulls its own fit, from 0 to 1: (B, 1, n)."""
        own = self.gain @ squared_size(self.components)
        if self.copies is None:
            return own
        return (own * self.copies).clamp_max(1)

    @property
    def used(self) -> Tensor:
        """The components, with zeros for those that are unused."""
        return self.components * (self.gain.mT > 0)

    def padded(self, width: int) -> "Factors":
        """With `width` components: unused ones are added, or the last are dropped."""
        more = width - self.gain.shape[-1]
        components = F.pad(self.components, (0, 0, 0, more))
        return self._replace(components=components, gain=F.pad(self.gain, (0, more)))

    def whitened(self, rows: Tensor) -> Tensor:
        """(rows - mean) / unit, of (B, m, n)."""
        return torch.sub(rows, self.mean, out=huge_pages_like(rows)).div_(self.unit)

    def rows(self, scores: Tensor) -> Tensor:
        """The rows (B, m, n) that have these (B, m, k) scores, and no noise."""
        shape = (*scores.shape[:2], self.mean.shape[2])
        room = huge_pages_like(scores.new_empty(()).expand(shape))
        return torch.baddbmm(self.mean, scores, self.components * self.unit, out=room)

    def scores(self, whitened: Tensor, kept: Tensor | None = None) -> Tensor:
        """c = argmin |z - c V|^2 on the kept entries + sum_k c_k^2 (1 / gain_k - 1)

        Args:
            whitened: (B, m, n), the rows z, with a guess in the entries that are not kept.
            kept: (B, m, n), 1 on the entries to fit. None means all.

        Returns:
            (B, m, k), each row's expected scores.
        """
        projected = whitened @ self.components.mH * self.gain
        if kept is None:
            return projected
        used = self.used
        ridge = torch.where(self.gain > 0, 1 / self.gain - 1, 1).mT
        ridge = ridge.clamp_min(torch.finfo(ridge.dtype).eps)  # for a row with nothing kept

        def normal(scores: Tensor) -> Tensor:
            fitted = (scores.mT @ used).mul_(kept)
            return used.conj() @ fitted.mT + ridge * scores

        diagonal = kept.mean(-1, keepdim=True).mT + ridge
        right_side = used.conj() @ (whitened * kept).mT
        return conjugate_gradient(
            normal, right_side, projected.mT, lambda residual: residual / diagonal, _CG_STEPS
        ).mT
