"""Working on the samples of nested tuples of tensors, each of which has the batch first."""

from collections.abc import Callable, Sequence
from dataclasses import fields
from operator import attrgetter, itemgetter
from typing import Any, Generic, TypeVar

import torch
from torch import Tensor

from lrtorch.ops.devices import on_host

Tree = TypeVar("Tree")
Value = TypeVar("Value")


class Batched:
    """Marks a dataclass whose tensors have the batch first, so that it is walked as a tuple is."""


class lazy(Generic[Value]):
    """`functools.cached_property`, less the lock at which torch's tracers stop."""

    def __init__(self, compute: Callable[[Any], Value]) -> None:
        self.compute = compute
        self.name = compute.__name__
        self.__doc__ = compute.__doc__

    def __get__(self, instance: Any, owner: Any = None) -> Value:
        if instance is None:
            return self  # type: ignore[return-value]
        value = self.compute(instance)
        object.__setattr__(instance, self.name, value)
        return value


def map_tensors(work: Callable[..., Tensor], tree: Tree, *others: Tree) -> Tree:
    """Apply `work` to matching tensors. One that stands in two places is worked on once."""
    done: dict[tuple[int, ...], Tensor] = {}

    def visit(*nodes: Any) -> Any:
        first = nodes[0]
        if isinstance(first, tuple):
            children = [visit(*some) for some in zip(*nodes, strict=True)]
            if hasattr(first, "_fields"):
                return type(first)(*children)
            return tuple(children)
        if isinstance(first, Batched):
            names = [field.name for field in fields(first)]  # type: ignore[arg-type]
            return type(first)(*(visit(*map(attrgetter(name), nodes)) for name in names))
        if not isinstance(first, Tensor):
            return first
        key = tuple(map(id, nodes))
        if key not in done:
            done[key] = work(*nodes)
        return done[key]

    result = visit(tree, *others)
    done.clear()  # `visit` refers to itself, and would hold these until the collector ran
    return result


def pick(tree: Tree, index: Tensor) -> Tree:
    """The samples at `index`, from every tensor of a nested tuple."""
    return map_tensors(lambda x: x.index_select(0, index), tree)


def join(trees: Sequence[Tree]) -> Tree:
    """Nested tuples of the same form, with their tensors joined along the batch."""
    if len(trees) == 1:
        return trees[0]
    return map_tensors(lambda *xs: torch.cat(xs), *trees)


def join_padded(pieces: Sequence[Tensor], length: int | None = None, axis: int = -1) -> Tensor:
    """Join along the batch, once zeros have brought `axis` to this length, or to the longest."""
    length = length or max(piece.shape[axis] for piece in pieces)
    shape = [sum(map(len, pieces)), *pieces[0].shape[1:]]
    shape[axis] = length
    joined = pieces[0].new_zeros(shape)
    for room, piece in zip(joined.split([*map(len, pieces)]), pieces, strict=True):
        room.narrow(axis, 0, piece.shape[axis]).copy_(piece)
    return joined


def in_chunks(work: Callable[..., Tree], size: int, batch: Tensor, *beside: Any) -> Tree:
    """On the CPU, pieces that fit the cache are quicker. An accelerator takes the whole batch."""
    if not on_host(batch) or len(batch) <= size:
        return work(batch, *beside)
    pieces = (slice(start, start + size) for start in range(0, len(batch), size))
    return join([work(*map_tensors(itemgetter(piece), (batch, *beside))) for piece in pieces])


def redo(work: Callable[..., Tree], chosen: Tensor, results: Tree, *given: Any) -> Tree:
    """The tuple `results`, with work(*given, *results) in place of the `chosen` samples'."""
    everything = (*given, *results)  # type: ignore[misc]
    if chosen.all():
        return work(*everything)
    index = chosen.nonzero()[:, 0]
    redone = work(*pick(everything, index))
    return map_tensors(lambda old, new: old.index_copy(0, index, new), results, redone)


def choose(first: Tensor, one: Tree, other: Tree) -> Tree:
    """The samples of `one` where `first` (B,) is true, and of `other` elsewhere."""
    return map_tensors(lambda x, y: x.where(first.view(-1, *[1] * (x.ndim - 1)), y), one, other)
