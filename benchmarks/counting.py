"""Operator calls, and the points at which the host would wait for a CUDA device."""

from collections import Counter
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any
from unittest.mock import patch

from torch import Tensor
from torch.utils._python_dispatch import TorchDispatchMode

from lrtorch.ops import device_reads

# Reading a value, a result whose size depends on values, or a factorisation that checks itself.
_WAITS = {"_local_scalar_dense", "nonzero", "equal", "_linalg_svd", "_linalg_eigh"}
_ONE_BY_ONE = {"_linalg_svd", "_linalg_eigh", "linalg_qr"}  # on CUDA, a matrix at a time if large


class _Counting(TorchDispatchMode):
    def __init__(self, counts: Counter[str]) -> None:
        super().__init__()
        self.counts = counts

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        self.counts["calls"] += not func.is_view
        self.counts["waits"] += func.overloadpacket.__name__ in _WAITS
        self.counts["factorisations"] += func.overloadpacket.__name__ in _ONE_BY_ONE
        return func(*args, **(kwargs or {}))


@contextmanager
def counted() -> Iterator[Counter[str]]:
    """Runs on the CPU as if on an accelerator: whole batches, and seldom a look at values."""
    counts: Counter[str] = Counter()
    tolist = Tensor.tolist

    def read(tensor: Tensor) -> Any:
        counts["waits"] += 1
        return tolist(tensor)

    with ExitStack() as stack:
        stack.enter_context(patch.object(device_reads, "HOST_TYPES", ()))
        stack.enter_context(patch.object(Tensor, "tolist", read))
        stack.enter_context(_Counting(counts))
        yield counts
