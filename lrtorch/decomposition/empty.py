"""Rows and columns with nothing observed. Nothing says what they hold, so they stay NaN."""

import warnings
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from lrtorch.decomposition.containers import Container
from lrtorch.ops.devices import is_traced


def with_empty_lines(
    low_rank: Tensor, filled: Tensor, observed: Tensor | None, container: Container, ordered: bool
) -> tuple[Tensor, Tensor]:
    """Both (B, m, n) matrices, with NaN in those lines. Rows in order are bridged instead.

    Under autograd L stays finite, since one NaN would spoil a loss, even where it is masked.
    """
    if observed is None:
        return low_rank, filled
    empty_columns = ~observed.any(1, keepdim=True)
    empty_rows = ~observed.any(2, keepdim=True) & (not ordered)
    if not is_traced(observed):
        if not (empty_rows.any() or empty_columns.any()):
            return low_rank, filled
        warn_if_empty("row", empty_rows.any(0).flatten().tolist(), container.row_labels)
        warn_if_empty("column", empty_columns.any(0).flatten().tolist(), container.column_labels)
    empty = empty_rows | empty_columns
    if not torch.is_grad_enabled():
        low_rank = low_rank.masked_fill_(empty, torch.nan)
    return low_rank, filled.masked_fill_(empty, torch.nan)


def warn_if_empty(kind: str, empty: Sequence[bool], labels: Sequence[Any] | None) -> None:
    """Name the first few of the rows or columns that are `empty`."""
    places = [place for place, is_empty in enumerate(empty) if is_empty]
    if not places:
        return
    names = ", ".join(str(place if labels is None else labels[place]) for place in places[:5])
    if len(places) > 5:
        names += f" and {len(places) - 5} more"
    subject = f"{kind} {names} is" if len(places) == 1 else f"{kind}s {names} are"
    warnings.warn(f"{subject} empty: with no observed value, the result there is NaN", stacklevel=4)
