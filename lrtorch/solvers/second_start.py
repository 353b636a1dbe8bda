"""Fitting again, with care, where a first answer is in doubt."""

from typing import NamedTuple

import torch
from torch import Tensor

from lrtorch.ops.batches import choose, redo
from lrtorch.ops.device_reads import known_true
from lrtorch.penalties import Problem
from lrtorch.solvers.checks import Answer
from lrtorch.solvers.heavy_tails import RoughFit, fit_with_heavy_tails
from lrtorch.solvers.noisy_settings import NoisySettings

SECOND_WIDTH = 12  # the directions that a second start carries, unless the rank asks for more
_WIDEST_START = 16  # its cost grows with the square of this
_SLACK = 0.15  # of the cost, which a rough fit may still lose when it is polished
_SPARE = 3  # directions past an exact answer's own


class SecondStart(NamedTuple):
    """A careful fit of B matrices."""

    rival: Answer  # of the first answer's sample
    better: Tensor  # (B,), where it may fit better than that answer does
    whole: Answer | None  # of the whole matrices, if it may for any


def second_start(problem: Problem, answer: Answer, width: int) -> SecondStart:
    """Fit up to `width` directions. A large matrix is tried on the answer's sample first."""
    width = _within_reach(width, answer)
    rival, cost = _carefully(Problem(answer.data, answer.observed), width)
    is_whole = answer.fit.shape == problem.data.shape
    better = cost < answer.cost() + _SLACK
    if not is_whole:
        better &= rival.differs_for_the_better(answer)
    if not known_true(better.any()):
        return SecondStart(rival, better, None)
    return SecondStart(rival, better, rival if is_whole else _carefully(problem, width)[0])


def is_sound_and_undisputed(exact: Answer) -> Tensor:
    """(B,), for data with no noise. Near the limit of recovery, a careful fit must agree too."""
    sure = exact.is_beyond_doubt()
    if not known_true(~sure.all()):
        return sure
    return redo(_looked_at_closely, ~sure, (sure,), exact)[0]


def _looked_at_closely(exact: Answer, _: Tensor) -> tuple[Tensor]:
    sound = exact.is_sound(noisy=False)
    if not known_true(sound.any()):
        return (sound,)
    width = _within_reach(exact.directions().shares.shape[2] + _SPARE, exact)
    rival, _ = _carefully(Problem(exact.data, exact.observed), width)
    return (sound & ~exact.is_disputed_by(rival),)


def _within_reach(width: int, answer: Answer) -> int:
    return max(1, min(width, _WIDEST_START, min(answer.fit.shape[1:]) // 2))


def _carefully(problem: Problem, width: int) -> tuple[Answer, Tensor]:
    """A fit and its cost. Short columns get lost, so a wide matrix is tried transposed too."""
    rough = fit_with_heavy_tails(problem, width)
    answer = _as_answer(problem, rough)
    found = answer, answer.cost(rough.variance)
    if problem.data.shape[1] >= problem.data.shape[2]:
        return found
    fit, variance, scale = (x.mT for x in fit_with_heavy_tails(problem.transposed(), width))
    answer = _as_answer(problem, RoughFit(fit, variance, scale.mean(1, keepdim=True)))
    turned = answer, answer.cost(variance)
    return choose(turned[1] < found[1], turned, found)


def _as_answer(problem: Problem, rough: RoughFit) -> Answer:
    """Each column's level is that of the entries near the fit, where many others are outliers."""
    data = torch.where(problem.present(), problem.data, rough.fit)
    squares = (data - rough.fit).square() + rough.variance
    level = rough.scale
    for _ in range(6):
        near = problem.present() & (squares < (NoisySettings.cut * level).square())
        total = (squares * near).sum(1, keepdim=True) + level.square()
        level = (total / (near.sum(1, keepdim=True) + 1)).sqrt()
    return Answer(data, problem.present(), rough.fit, level)
