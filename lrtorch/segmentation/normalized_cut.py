"""The multiclass normalized cut of Yu and Shi (2003): from eigenvectors to segments."""

import torch
import torch.nn.functional as F
from torch import Tensor

from lrtorch.imaging.statistics import one_hot
from lrtorch.ops.spectral import inverse_root

_ROUNDS = 12  # of labelling and rotating
_PULL = 3e-3  # towards the last rotation, which keeps it defined if a segment is empty


def normalized_cut(eigenvectors: Tensor, area: Tensor, count: int) -> Tensor:
    """Labels (B, n), from the graph's lowest eigenvectors (B, d, n), the constant one first.

    X is the first `count` of them, with each node's row at unit length. It repeats

        labels = argmax X R;   R = the rotation that brings X nearest to the labels

    from an R of nodes whose rows are as near orthogonal as can be found.
    """
    rows = F.normalize(eigenvectors[:, :count], dim=1).mT
    count = rows.shape[-1]
    rotation = _orthogonal_rows(rows, area).mT
    shares = area / area.sum(1, keepdim=True)
    for _ in range(_ROUNDS):
        labels = (rows @ rotation).argmax(-1)
        sums = one_hot(labels, count, shares) @ rows
        sums = sums / torch.linalg.matrix_norm(sums, keepdim=True).clamp_min(1e-12)
        rotation = _polar(sums.mT + _PULL * rotation)
    return (rows @ rotation).argmax(-1)


def with_constant(eigenmaps: Tensor, degree: Tensor) -> Tensor:
    """(B, d + 1, n): the constant eigenvector, then eigenmaps (B, n, d) of degrees (B, n, 1)."""
    constant = degree.sum(1, keepdim=True).clamp_min(1e-20).rsqrt().expand_as(degree)
    return torch.cat([constant, eigenmaps], 2).mT


def _polar(x: Tensor) -> Tensor:
    for _ in range(2):  # the Gram matrix squares the condition, and a second pass mends that
        x = x @ inverse_root(x.mT @ x)
    return x


def _orthogonal_rows(rows: Tensor, area: Tensor) -> Tensor:
    """(B, k, k): the largest node's row, and then each time the least like those so far."""
    picked = []
    likeness = torch.zeros_like(area)
    node = area.argmax(1)
    for _ in range(rows.shape[-1]):
        picked.append(rows.gather(1, node[:, None, None].expand(-1, 1, rows.shape[-1])))
        likeness = likeness + (rows * picked[-1]).sum(-1).abs()
        node = likeness.argmin(1)
    return torch.cat(picked, 1)
