"""Where large results go."""

import numpy as np
import torch
from torch import Tensor

from lrtorch.ops.device_reads import is_traced

_HUGE = 2**22  # bytes, from which NumPy asks the system for huge pages

# glibc hands freed memory back to the system until it has seen one large block freed. This one is
# never touched, and spares every later temporary its page faults.
np.empty(30 * 2**20, np.uint8)


def huge_pages_like(like: Tensor) -> Tensor | None:
    """An `out=` for a result shaped like this, or None where torch's own memory does as well.

    On the CPU torch takes fresh small pages for each large tensor, and the faults on them cost
    several times an elementwise step.
    """
    if not like.is_cpu or torch.is_grad_enabled() or is_traced(like) or like.nbytes < _HUGE:
        return None
    return torch.from_numpy(np.empty(like.nbytes, np.uint8)).view(like.dtype).view(like.shape)


def product(a: Tensor, b: Tensor) -> Tensor:
    """a @ b of (B, n, c) and (B, c, k), in huge pages."""
    return torch.bmm(a, b, out=huge_pages_like(a.new_empty(()).expand(*a.shape[:2], b.shape[2])))


def difference(a: Tensor, b: Tensor) -> Tensor:
    """a - b, in huge pages. It has the shape of a."""
    return torch.sub(a, b, out=huge_pages_like(a))
