"""What `decompose` warns of. Each piece of advice is first tried on a sample of the matrix."""

import warnings

import torch
from torch import Tensor

from lrtorch.decomposition.methods import Method
from lrtorch.decomposition.parts import Parts
from lrtorch.decomposition.recovery import gradient_attempt
from lrtorch.errors import ConvergenceWarning
from lrtorch.ops.axes import Axes
from lrtorch.ops.batches import pick
from lrtorch.ops.devices import is_traced
from lrtorch.penalties import Problem
from lrtorch.solvers import GradientSolver, NoisySolver
from lrtorch.solvers.check import Doubt, Fit, check, noise_level, sampled, warn_of_doubts, which
from lrtorch.solvers.loop import warn_if_unconverged
from lrtorch.solvers.retry import QUICK_STARTS, TRIAL, guess_by

_PASS_NOISE = '; the data has noise, so pass noise="auto"'


def warn_if_needed(method: Method, problem: Problem, parts: Parts) -> None:
    """tol=0 asks for a fixed number of steps, so it never warns."""
    tol = method.tolerance(problem.data)
    if not tol or is_traced(problem.data):
        return
    status = parts.status
    if method.sparsity is not None:  # it states no recovery
        warn_if_unconverged(status, tol, method.max_iter, grows=False)
        return
    in_doubt = torch.zeros_like(status.converged) if parts.doubt is None else parts.doubt > 0
    is_stated = method.name == "admm" and not method.noisy
    category = UserWarning if is_stated else ConvergenceWarning
    # More iterations would not recover a matrix in doubt.
    unmet = status if is_stated else status._replace(converged=status.converged | in_doubt)
    warn_if_unconverged(unmet, tol, method.max_iter, grows=is_stated)
    if in_doubt.any():
        advice = _advice(method, problem, parts, in_doubt) or _about_axes(method.axes, parts)
        warn_of_doubts(parts.doubt, category, advice)
    if method.noisy or method.axes.tubes or problem.data.is_complex():
        return

    # L can be right, although noise keeps X = L + S from holding with few outliers.
    is_inexact = ~status.converged & (status.residual <= tol) & ~in_doubt
    if is_inexact.any():
        advice = _PASS_NOISE * _has_noise(_sample(problem, parts, is_inexact))
        message = f"L leaves a small residual in most entries of {which(is_inexact)}{advice}"
        warnings.warn(message, category, stacklevel=3)
    some_rows = slice(None, None, max(1, problem.data.shape[1] // 8))
    outliers = parts.sparse[:, some_rows].count_nonzero((1, 2))
    shares = outliers / problem.present()[:, some_rows].sum((1, 2)).clamp_min(1)
    is_dense = (shares > 0.5) & ~in_doubt
    if is_dense.any() and _has_noise(_sample(problem, parts, is_dense)):
        message = f"most entries of {which(is_dense)} came out as outliers{_PASS_NOISE}"
        warnings.warn(message, stacklevel=3)


def _advice(method: Method, problem: Problem, parts: Parts, in_doubt: Tensor) -> str:
    """The first change of setting under which the sample passes the check, or nothing."""
    if problem.data.is_complex() or method.axes.tubes:
        return ""
    sample = _sample(problem, parts, in_doubt)
    if not method.noisy and _has_noise(sample):
        return _PASS_NOISE
    bound = method.bound()
    is_stated = method.name == "admm" and not method.noisy
    if bound is None and not is_stated:  # its retry has tried these starts
        return ""
    for start in QUICK_STARTS:
        guessed = sample._replace(guess=guess_by(start, sample, None))
        answer = gradient_attempt(_solver(method.noisy), guessed, None).answer
        if check(sample, answer).doubt.any() or not (method.noisy or _is_exact(sample, answer)):
            continue
        if bound is not None and answer.rank.item() > bound:
            return f"; raise rank={bound} to {answer.rank.item()}, or leave it out"
        return '; method="auto" can recover it' * is_stated
    return ""


def _about_axes(axes: Axes, parts: Parts) -> str:
    """Where no matrix of a batch has a low rank, they may be the frames of one clip."""
    if axes.tubes or parts.doubt is None:
        return ""
    if len(parts.doubt) == 1 or (parts.doubt != Doubt.NOT_LOW_RANK).any():
        return ""
    size = " x ".join(map(str, axes.sizes))
    return f"; each {size} matrix was solved alone, and dim= says which axes make one"


def _has_noise(sample: Problem) -> bool:
    """Whether the matrix is plainly a low rank, scattered outliers and even noise."""
    answer = gradient_attempt(_solver(noisy=True), sample, None).answer
    if _is_exact(sample, answer) or answer.rank.item() == 0:
        return False
    return not check(sample, answer).suspect.any()


def _is_exact(sample: Problem, answer: Fit) -> bool:
    """Whether L leaves no more of most entries than a solver's tolerance does."""
    level = noise_level(sample, answer.low_rank).mean()
    return bool(level <= GradientSolver.tol * answer.low_rank.std(correction=0))


def _solver(noisy: bool) -> GradientSolver:
    return GradientSolver(NoisySolver.tol, noisy=True) if noisy else GradientSolver()


def _sample(problem: Problem, parts: Parts, chosen: Tensor) -> Problem:
    """A sample of the first matrix that is `chosen`."""
    given = Problem(problem.data, problem.observed), Fit(parts.low_rank, parts.rank)
    if len(chosen) > 1:
        given = pick(given, chosen.nonzero()[0])
    return sampled(*given, TRIAL)[0]
