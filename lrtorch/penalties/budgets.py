"""Hard budgets, as terms: each counts what it keeps, and is infinite past its bound.

A step keeps the largest entries or singular values that the budget allows, but only those over the
hard threshold sqrt(2 weight step). What that threshold holds back is the step's violation, so at a
step of zero there is none.
"""

from dataclasses import dataclass
from fractions import Fraction

import torch
from torch import Tensor

from lrtorch.ops.devices import known_without_waiting, product
from lrtorch.ops.spectral import Subspace, shrink_by_svd
from lrtorch.penalties.base import Problem, Term, Update


def rounding_of(x: Tensor) -> float:
    """The share of a matrix's norm that a step may get wrong. Gram matrices cost float64 digits."""
    return max(16 * torch.finfo(x.dtype).eps, 1e-10)


@dataclass(frozen=True)
class RankBudget(Term):
    """weight * the rank, which is at most `rank`."""

    rank: int

    def block(self, problem: Problem) -> "RankBudget":
        """The term takes its own steps."""
        return self

    def step(
        self, state: Subspace | None, target: Tensor, step: Tensor, problem: Problem
    ) -> Update[Subspace]:
        """The target's leading singular vectors, by one power step from the last ones.

        The state's values are those that were kept, and zeros.
        """
        if state is None:
            spare = 8  # directions, which bring the wanted ones in sooner
            space = Subspace.of(target.detach(), min(self.rank + spare, *target.shape[1:]), 2)
        else:
            space = state.follow(target.detach())
        cut = (2 * self.weight * step).sqrt()
        values = space.values[..., : self.rank]
        held_back = torch.linalg.vector_norm(values * (values <= cut), dim=(1, 2))
        least = cut.maximum(rounding_of(values) * values[..., :1])

        def shrink(values: Tensor) -> Tensor:
            allowed = torch.arange(values.shape[-1], device=values.device) < self.rank
            return values * (allowed & (values > least))

        if target.requires_grad:  # only this way has a finite gradient at repeated values
            low_rank = shrink_by_svd(target, shrink)
        else:
            low_rank = product(space.basis * space.gain(shrink), space.rows)
        return Update(low_rank, space._replace(values=shrink(space.values)), (held_back,))


@dataclass(frozen=True)
class EntryBudget(Term):
    """weight * the number of entries that are not zero, at most a `share` of the observed ones."""

    share: float

    def block(self, problem: Problem) -> "EntryBudget":
        """The term takes its own steps."""
        return self

    def step(self, state: None, target: Tensor, step: Tensor, problem: Problem) -> Update[None]:
        """The largest entries of a target that is zero in the gaps."""
        # In floating point, 0.29 of 100 entries would be 28.
        share = Fraction(float(self.share)).limit_denominator(10**8)
        most = int(share * target[0].numel())
        allowed = torch.full((len(target), 1), most, device=target.device)
        if problem.observed is not None:
            allowed = problem.observed.sum((1, 2))[:, None] * share.numerator // share.denominator

        cut = (2 * self.weight * step[:, 0]).sqrt()
        sizes = target.detach().abs().flatten(1)
        is_kept = sizes > cut
        unused = allowed - is_kept.count_nonzero(1)[:, None]
        if not known_without_waiting((unused >= 0).all()):
            places = sizes.topk(most, sorted=problem.observed is not None).indices
            is_allowed = torch.arange(most, device=target.device) < allowed
            is_kept &= torch.zeros_like(is_kept).scatter_(1, places, is_allowed)
        held_back = cut * unused.relu().to(cut.dtype).sqrt()  # at most
        return Update(target * is_kept.view_as(target), None, (held_back[:, 0],))
