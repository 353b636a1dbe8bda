"""The iteration loop: each sample of a batch stops by its own residual."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from lrtorch.errors import ConvergenceWarning
from lrtorch.ops.host import has_values, time_to_check

State = dict[str, Tensor]  # every entry has the batch first, so finished samples can be dropped
Step = Callable[[State], Tensor]  # replaces entries of the state, and returns (B,) residuals


@dataclass(frozen=True)
class Ending:
    """How each solve ended, all (B,). A residual that is not finite marks a breakdown."""

    converged: Tensor
    iterations: Tensor
    residual: Tensor

    @classmethod
    def at_once(cls, like: Tensor) -> "Ending":
        """For a batch that needed no solve."""
        zeros = like.new_zeros(len(like))
        return cls(zeros == 0, zeros.long(), zeros)


def iterate(
    step: Step, state: State, outputs: tuple[str, ...], tol: float, max_iter: int
) -> tuple[State, Ending]:
    """Step until each residual is at most `tol`, and return `outputs` as they stood just then."""
    like = state[outputs[0]]
    batch = len(like)
    active = torch.arange(batch, device=like.device)
    running = torch.ones(batch, dtype=torch.bool, device=like.device)
    held: State = {}
    finished: list[State] = []
    for iteration in range(1, max_iter + 1):
        residual = step(state).detach()
        now = {name: state[name] for name in outputs}
        now.update(residual=residual, iterations=torch.full_like(active, iteration), index=active)
        if held:  # some may have stopped since the host last looked
            now = {name: _choose(running, value, held[name]) for name, value in now.items()}
        held = now
        running = running & (residual > tol) & residual.isfinite()
        if iteration == max_iter or not time_to_check(iteration, like):
            continue
        keep = running.nonzero()[:, 0]
        if len(keep) == 0:
            break
        if len(keep) < len(active):
            stopped = (~running).nonzero()[:, 0]
            finished.append({name: value[stopped] for name, value in held.items()})
            state = {name: value.index_select(0, keep) for name, value in state.items()}
            active, running = active[keep], running[keep]
        held = {}
    if finished:
        order = torch.cat([part["index"] for part in (*finished, held)]).argsort()
        held = {name: torch.cat([part[name] for part in (*finished, held)])[order] for name in held}
    ending = Ending(held["residual"] <= tol, held["iterations"], held["residual"])
    return {name: held[name] for name in outputs}, ending


def _choose(running: Tensor, new: Tensor, old: Tensor) -> Tensor:
    return torch.where(running.view(-1, *[1] * (new.ndim - 1)), new, old)


def warn_if_unconverged(ending: Ending, tol: float, max_iter: int) -> None:
    """tol=0 asks for a fixed number of iterations, so it never warns."""
    if tol == 0 or not has_values(ending.converged) or ending.converged.all():
        return
    residuals = ending.residual[~ending.converged]
    if residuals.isfinite().all():
        cause = f"reached max_iter={max_iter} with a residual of up to {residuals.max():.2g}"
        advice = f"raise max_iter or growth, or loosen tol={tol:g}"
    else:
        cause, advice = "broke down or ran out of iterations", "rescale the data or lower growth"
    message = f"{len(residuals)} of {len(ending.converged)} solves {cause}; {advice}"
    warnings.warn(message, ConvergenceWarning, stacklevel=4)
