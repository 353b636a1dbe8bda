"""X = L + S + N, where the columns of X are frames: fitting L and N to some, and S to any."""

from dataclasses import dataclass
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from lrtorch.errors import check_number, check_part
from lrtorch.foreground.camera import shake_reference, steadying
from lrtorch.foreground.evidence import MOST_NOISE, Evidence, cues, smoothed
from lrtorch.foreground.ghosts import still_median, without_ghosts
from lrtorch.imaging.filters import dilate
from lrtorch.ops.devices import is_traced
from lrtorch.ops.linear import solve_dense
from lrtorch.ops.robust import masked_median
from lrtorch.penalties import Problem, Term
from lrtorch.penalties.spectral import SpectralPenalty
from lrtorch.solvers import NoisySolver
from lrtorch.solvers.noisy_round import measure

_MARGIN = 2  # working pixels round an object, which say nothing of the background
_STRIDE = 11  # of the pixels that a frame's coefficients are fitted to
_KEPT = 12  # frames, whose luma the head compares each pixel with
_OVER_NOISE = 1.5  # the least singular value, over the largest of noise alone
_FRAMES_A_DIRECTION = 6  # the rank is at most the frames over this
_CHROMA_FLOOR = 0.6  # of the luma's
_REACHES = 9.0, 4.0, 3.0  # standard deviations, past which a pixel has little say in a fit


class Background(NamedTuple):
    """A shot's fitted background: its mean, its principal components and its noise."""

    mean: Tensor  # (C, h, w)
    directions: Tensor  # (k, C, h, w), each as large as it usually comes
    noise: Tensor  # (C + 2, h, w), of the cues
    median: Tensor  # (C, h, w), the first background
    samples: Tensor  # (n, h, w), the luma of some frames
    reference: Tensor | None = None  # (h, w), to align on if the camera shakes
    change: Tensor | None = None  # of the noise, in the last round
    rounds: int = 0

    def fit_of(self, frames: Tensor, seen: Tensor | None) -> Tensor:
        """L: each frame's robust fit by the directions, from a part of its pixels."""
        directions = self.directions.flatten(1)
        if not len(directions):
            return self.mean.repeat(len(frames), 1, 1, 1)
        unit = self.noise[:-2].flatten()[::_STRIDE]
        basis = directions[:, ::_STRIDE] / unit
        data = (frames.flatten(1)[:, ::_STRIDE] - self.mean.flatten()[::_STRIDE]) / unit
        pairs = (basis[:, None] * basis).flatten(0, 1).T
        identity = torch.eye(len(basis), dtype=basis.dtype, device=basis.device)
        there = 1 if seen is None else seen.expand_as(frames).flatten(1)[:, ::_STRIDE]
        astray = data
        for reach in _REACHES:
            weights = there / (1 + (astray / reach).square()).square()
            gram = (weights @ pairs).view(-1, *identity.shape) + identity
            coefficients = solve_dense(gram, ((weights * data) @ basis.T)[..., None])[..., 0]
            astray = data - coefficients @ basis
        return torch.addmm(self.mean.flatten(), coefficients, directions).view_as(frames)


@dataclass(frozen=True)
class BackgroundFit:
    """With no `low_rank` term, L is the median."""

    low_rank: SpectralPenalty | None
    sparse: Term
    graph: Term | None
    evidence: Evidence
    rounds: int

    def __post_init__(self) -> None:
        check_part("low_rank", self.low_rank, SpectralPenalty | None)
        check_part("sparse", self.sparse, Term)
        check_part("graph", self.graph, Term | None)
        check_part("evidence", self.evidence, Evidence)
        check_number("rounds", self.rounds, least=1, whole=True)

    def fit_in_place(
        self, frames: Tensor, live: Tensor | None, start: Background | None = None
    ) -> Background:
        """`fit`, for the frames of a camera that stands or shakes."""
        reference = shake_reference(frames, live) if start is None else start.reference
        laid, seen = steadying(frames, live, reference).laid(frames, live)
        return self.fit(laid, seen, start)._replace(reference=reference)

    def fit(
        self,
        frames: Tensor,
        seen: Tensor | None,
        start: Background | None = None,
        find_ghosts: bool = True,
    ) -> Background:
        """Z = (X, with L in place of S, less its mean) / noise;  L = prox(Z)
        S is where the sparse term keeps the smoothed residual, and the noise is measured off it.

        The frames are aligned, and `seen` is where they have data, if not everywhere. From a
        `start`, one round follows the scene as it changes.
        """
        background = start or self._first(frames, seen, find_ghosts)
        for _ in range(self.rounds if start is None else 1):
            strength, fit = self.separate(background, frames, seen, in_time=False)
            clear = clear_of(strength) if seen is None else clear_of(strength) * seen
            background = self._refit(background, fit.lerp_(frames, clear), clear)
        some = slice(None, None, -(-len(frames) // _KEPT))
        samples = frames[some, 0].clone()
        if seen is not None:
            samples = background.mean[0].lerp(samples, seen[some, 0])
        return background._replace(samples=samples, rounds=self.rounds)

    def _floor(self, like: Tensor) -> Tensor:
        shares = [1.0, *[_CHROMA_FLOOR] * (like.shape[1] - 1), 1.0, 1.0]
        return like.new_tensor(shares)[:, None, None] * self.evidence.floor

    def _first(self, frames: Tensor, seen: Tensor | None, find_ghosts: bool) -> Background:
        mean = still_median(frames, seen)
        if seen is not None:
            frames = mean.lerp(frames, seen)
        if find_ghosts:
            mean = without_ghosts(mean, frames)
        sizes = cues(frames[:: 1 + len(frames) // 16] - mean).abs_()
        # Until the objects are known, no pixel may be much noisier than the usual one.
        some = sizes.transpose(0, 1).flatten(1)[:, ::37]
        usual = 1.4 * masked_median(some, some > 0).nan_to_num(0)[..., None]
        usual = usual.clamp_max(MOST_NOISE / 2)
        noise = torch.hypot(sizes.mean(0).minimum(2 * usual).maximum(usual), self._floor(frames))
        # Light that changes is the scene, more or less: a direction that no object can be in.
        directions = torch.stack([mean, torch.ones_like(mean)]) * 0.2
        directions[1, 1:] = 0
        directions = directions[:0] if self.low_rank is None else directions
        return Background(mean, directions, noise, median=mean, samples=mean[:1])

    def _refit(self, old: Background, completed: Tensor, clear: Tensor) -> Background:
        """One round of the noisy solver, on frames with L in place of S. Then the noise again."""
        count = len(completed)
        most = min(getattr(self.low_rank, "rank", None) or count, count // _FRAMES_A_DIRECTION)
        if self.low_rank is None or not most:
            mean = old.mean if self.low_rank is None else completed.mean(0)
            return self._measured(
                old._replace(mean=mean, directions=old.directions[:0]), completed.sub_(mean), clear
            )
        solver = NoisySolver(margin=_OVER_NOISE, rank=most, debias=False)
        level = old.noise[:-2].reshape(1, 1, -1)
        matrix = completed.view(1, count, -1)
        factors = solver.factorise(matrix, self.low_rank, level)
        rank = int(factors.rank) if not is_traced(level) else most
        centred = factors.whitened(matrix)
        scores = centred @ factors.components[:, :rank].mT
        spreads = (scores.square().mean(1) * factors.gain[:, 0, :rank]).sqrt()
        directions = (factors.components[0, :rank] * level[0] * spreads.T).view(
            rank, *old.mean.shape
        )
        rest = centred.baddbmm_(scores, factors.components[:, :rank], alpha=-1).mul_(level)
        new = old._replace(mean=factors.mean.view_as(old.mean), directions=directions)
        return self._measured(new, rest.view_as(completed), clear)

    def _measured(self, background: Background, rest: Tensor, clear: Tensor) -> Background:
        """With the noise of each cue, from what L leaves of the clear pixels."""
        old = background.noise
        count = len(rest)
        some = slice(None, None, 1 + count // 48)
        t = cues(rest[some]).div_(old).flatten(1)[None]
        kept = clear[some].expand(-1, len(old), -1, -1).flatten(1)[None]
        level = measure(t, kept, t.new_full((), NoisySolver.cut), old.view(1, 1, -1), shared=False)
        # The frames that L was fitted to leave less than new ones will.
        level = level.view_as(old) * (count / max(count - 1 - len(background.directions), 1))
        level = F.avg_pool2d(level[None], 3, 1, 1, count_include_pad=False)[0].maximum(level)
        noise = torch.hypot(level, self._floor(rest))
        return background._replace(noise=noise, change=(noise / old).log().abs().mean())

    def separate(
        self, background: Background, frames: Tensor, seen: Tensor | None, in_time: bool
    ) -> tuple[Tensor, Tensor]:
        """The strength of S (T, 1, h, w), whose threshold is one, and L. Of aligned frames.

        `seen` is where they have data, if not everywhere.
        """
        fit = background.fit_of(frames, seen)
        residual = frames - fit
        if seen is not None:
            residual.mul_(seen)
        strength = self.evidence.strength(residual, fit, background.noise)
        return self.evidence.closed(self._sparse(smoothed(strength, self.graph, in_time))), fit

    def _sparse(self, strength: Tensor) -> Tensor:
        """One more than what the sparse term keeps, at the step that cuts at one; else under."""
        columns, one = strength.flatten(1).T[None], strength.new_ones(1, 1, 1)
        block = self.sparse.block(Problem(columns))
        step = self.sparse.step_that_cuts(one)
        kept = block.step(None, columns, step, Problem(columns)).value[0].T.reshape(strength.shape)
        return strength.clamp_max(1).add_(kept)


def clear_of(strength: Tensor) -> Tensor:
    """1 where the background is surely in view."""
    return dilate(strength, _MARGIN).le_(1)
