"""X = L + S + N, where the columns of X are frames: fitting L and N to some, and S to any."""

from dataclasses import dataclass
from typing import NamedTuple

import torch
import torch.nn.functional as F
from scipy import ndimage
from torch import Tensor

from lrtorch.errors import check_number, check_part
from lrtorch.foreground.camera import shake_reference, steadying
from lrtorch.imaging.filters import dilate, erode
from lrtorch.ops.devices import is_traced
from lrtorch.ops.graph import Graph
from lrtorch.ops.linear import solve_dense
from lrtorch.ops.robust import masked_median
from lrtorch.ops.segments import segment_sum
from lrtorch.penalties import Problem, Term
from lrtorch.penalties.spectral import SpectralPenalty
from lrtorch.solvers import NoisySolver
from lrtorch.solvers.noisy_round import measure

# Noise is at most this share of white. More than that is objects that were taken for noise.
MOST_NOISE = 0.04


def cues(residual: Tensor) -> Tensor:
    """(T, C, h, w) -> (T, C + 2, h, w): with the luma's slopes, which light hardly changes."""
    (count, channels, *size), luma = residual.shape, residual[:, 0]
    out = residual.new_zeros(count, channels + 2, *size)
    out[:, :-2] = residual
    torch.sub(luma[:, 2:], luma[:, :-2], out=out[:, -2, 1:-1])
    torch.sub(luma[..., 2:], luma[..., :-2], out=out[:, -1, :, 1:-1])
    return out


@dataclass(frozen=True)
class Evidence:
    """A pixel's residual in standard deviations of its own noise, over `threshold`.

    Args:
        threshold: in standard deviations.
        floor: the least noise, as a share of white.
        luma: its weight beside chroma and slopes.
        shadow: the same, where luma has only darkened.
        cap: the most strength that one pixel may have, in thresholds.
        closing: the radius of the gaps that are closed, in working pixels.
    """

    threshold: float
    floor: float
    luma: float
    shadow: float
    cap: float
    closing: int

    def __post_init__(self) -> None:
        for name in ("threshold", "floor", "cap"):
            check_number(name, getattr(self, name), above=0)
        for name in ("luma", "shadow"):
            check_number(name, getattr(self, name), least=0)
        check_number("closing", self.closing, least=0, whole=True)

    def strength(self, residual: Tensor, fit: Tensor, noise: Tensor) -> Tensor:
        """(T, 1, h, w), where one is the threshold."""
        squares = cues(residual).div_(noise.clamp_max(MOST_NOISE) * self.threshold).square_()
        # A shadow takes away up to half of the light. A grey scene has nothing but its luma.
        luma = residual[:, 0]
        dimmed = (luma * torch.add(luma, fit[:, 0], alpha=0.5)).sign_().clamp_max_(0)
        weight = dimmed.mul_(self.luma - self.shadow).add_(self.luma)
        coloured = (fit[:1, 1:].abs() > 0.01).any()  # less chroma than that is grey
        squares[:, 0] *= torch.where(coloured, weight, weight.new_tensor(2 * self.luma))
        # The slopes weigh a fifth as much as chroma.
        squares[:, -2:] *= 0.2
        size = squares.sum(1, keepdim=True).sqrt_()
        # A pixel under 45% of its neighbour's size is only that neighbour's blur.
        return size.div_(dilate(size).mul_(0.45).clamp_min_(1)).clamp_max_(self.cap)

    def closed(self, soft: Tensor) -> Tensor:
        """Fill the small holes of (..., h, w) maps by a morphological closing."""
        return erode(dilate(soft, self.closing), self.closing) if self.closing else soft


def smoothed(strength: Tensor, term: Term | None, in_time: bool) -> Tensor:
    """The graph term's step over the grid of pixels, and then along the frames."""
    if term is None:
        return strength
    count, _, height, width = strength.shape
    frames = strength.view(1, count, height * width)
    frames = _step(term, frames, Graph.grid(height, width, strength.device), 1.0)
    if in_time and count > 1:
        # A tie between frames weighs a quarter of one between pixels.
        frames = _step(term, frames.mT, Graph.grid(1, count, strength.device), 0.25).mT
    return frames.reshape(strength.shape)


def _step(term: Term, x: Tensor, graph: Graph, weight: float) -> Tensor:
    problem = Problem(x, graph=graph)
    return term.block(problem).step(None, x, x.new_full((1, 1, 1), weight), problem).value


class Background(NamedTuple):
    """A shot's fitted background: its mean, its principal components and its noise."""

    mean: Tensor  # (C, h, w)
    directions: Tensor  # (k, C, h, w), each as large as it usually comes
    noise: Tensor  # (C + 2, h, w), of the cues
    median: Tensor  # (C, h, w), the first background
    samples: Tensor  # (n, h, w), the luma of some frames
    reference: Tensor | None = None  # (h, w), to align on if the camera shakes
    change: Tensor | None = None  # the noise's relative change in the last round
    rounds: int = 0

    def fit_of(self, frames: Tensor, seen: Tensor | None) -> Tensor:
        """L: each frame's robust fit by the directions, from a part of its pixels."""
        directions = self.directions.flatten(1)
        if not len(directions):
            return self.mean.repeat(len(frames), 1, 1, 1)
        stride = 11  # every eleventh pixel is enough for a frame's coefficients
        unit = self.noise[:-2].flatten()[::stride]
        basis = directions[:, ::stride] / unit
        data = (frames.flatten(1)[:, ::stride] - self.mean.flatten()[::stride]) / unit
        pairs = (basis[:, None] * basis).flatten(0, 1).T
        identity = torch.eye(len(basis), dtype=basis.dtype, device=basis.device)
        there = 1 if seen is None else seen.expand_as(frames).flatten(1)[:, ::stride]
        astray = data
        # Each round narrows the reach, in standard deviations, past which a pixel counts for
        # little.
        for reach in (9.0, 4.0, 3.0):
            weights = there / (1 + (astray / reach).square()).square()
            gram = (weights @ pairs).view(-1, *identity.shape) + identity
            coefficients = solve_dense(gram, ((weights * data) @ basis.T)[..., None])[..., 0]
            astray = data - coefficients @ basis
        return torch.addmm(self.mean.flatten(), coefficients, directions).view_as(frames)


@dataclass(frozen=True)
class BackgroundFit:
    """How a background is fitted. With no `low_rank` term, L is the median."""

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
        # Twelve frames are kept, with whose luma the head compares each pixel.
        some = slice(None, None, -(-len(frames) // 12))
        samples = frames[some, 0].clone()
        if seen is not None:
            samples = background.mean[0].lerp(samples, seen[some, 0])
        return background._replace(samples=samples, rounds=self.rounds)

    def _floor(self, like: Tensor) -> Tensor:
        # Chroma has less noise than luma.
        shares = [1.0, *[0.6] * (like.shape[1] - 1), 1.0, 1.0]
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
        # The first two directions stand for a change of light: the scene itself, and a flat grey.
        directions = torch.stack([mean, torch.ones_like(mean)]) * 0.2
        directions[1, 1:] = 0
        directions = directions[:0] if self.low_rank is None else directions
        return Background(mean, directions, noise, median=mean, samples=mean[:1])

    def _refit(self, old: Background, completed: Tensor, clear: Tensor) -> Background:
        """One round of the noisy solver, on frames with L in place of S. Then the noise again."""
        count = len(completed)
        # The rank is at most a sixth of the frames.
        most = min(getattr(self.low_rank, "rank", None) or count, count // 6)
        if self.low_rank is None or not most:
            mean = old.mean if self.low_rank is None else completed.mean(0)
            return self._measured(
                old._replace(mean=mean, directions=old.directions[:0]), completed.sub_(mean), clear
            )
        # A direction must be half as large again as any that noise alone would give.
        solver = NoisySolver(margin=1.5, rank=most, debias=False)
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
        """The strength up to one, plus what the sparse term keeps at the step that cuts at one."""
        columns, one = strength.flatten(1).T[None], strength.new_ones(1, 1, 1)
        block = self.sparse.block(Problem(columns))
        step = self.sparse.step_that_cuts(one)
        kept = block.step(None, columns, step, Problem(columns)).value[0].T.reshape(strength.shape)
        return strength.clamp_max(1).add_(kept)


def clear_of(strength: Tensor) -> Tensor:
    """1 where the background is surely in view."""
    # The two pixels round an object say nothing of the background either.
    return dilate(strength, 2).le_(1)


# Rest is judged over patches with a side of so many working pixels.
_PATCH = 8


def still_median(frames: Tensor, seen: Tensor | None) -> Tensor:
    """Each pixel's median over those of (T, C, h, w) in which its surroundings are at rest.

    So an object that is nearly always there, but always moving, stays out of it.
    """
    count, _, height, width = frames.shape
    present = torch.ones_like(frames[:, :1]) if seen is None else seen
    chosen = _spread(count, frames.device)
    if count >= 8:
        change = _unrest(frames[:, :1])[chosen]
        least = change.sort(0).values[len(chosen) // 16]
        excess = F.interpolate(change - 2 * least, scale_factor=_PATCH, mode="bilinear")
        # A patch is at rest while it changes by little more than twice its least.
        at_rest = excess.le_(0.35)
        at_rest = at_rest[..., :height, :width] * present[chosen]
        present = torch.where(at_rest.sum(0) > 0, at_rest, present[chosen])
    series = frames[chosen].permute(1, 2, 3, 0).contiguous()
    present = present.permute(1, 2, 3, 0).expand_as(series) > 0
    return masked_median(series, present)[..., 0].nan_to_num(0)


def _unrest(luma: Tensor) -> Tensor:
    """How much each patch of each frame changes, to the frame before or after, whichever is less.

    It is relative to the patch's own light and detail, so a change of light counts for little.
    """
    detail = F.pad(luma[..., 1:, 1:] - luma[..., :-1, :-1], (0, 1, 0, 1))
    change = luma.new_zeros(())
    for plane, floor in ((luma, 0.1), (detail, 0.01)):
        size = F.avg_pool2d(plane.abs(), _PATCH, ceil_mode=True)
        step = F.avg_pool2d(plane.diff(dim=0).abs_(), _PATCH, ceil_mode=True)
        change = change + step / (size[1:].minimum(size[:-1]) + floor)
    return torch.cat([change[:1], change[1:].minimum(change[:-1]), change[-1:]])


def _spread(count: int, device: torch.device) -> Tensor:
    """Up to 33 frames at even steps, with the first and the last."""
    return torch.linspace(0, count - 1, min(count, 33), device=device).round().long()


def without_ghosts(median: Tensor, frames: Tensor) -> Tensor:
    """The `median` of (T, C, h, w), but for those who stood still in it.

    Where the frames that differ from the median agree with each other, there are two candidates.
    The one that shows an object has an edge all round the patch, and the true one has none.
    """
    if is_traced(frames):
        return median
    some = frames[_spread(len(frames), frames.device)]
    # First take views that 12% of the frames show, since every passer-by leaves rarer ones.
    for least in sorted({max(2, round(0.12 * len(some))), 2}, reverse=True):
        median = _less_ghosts(median, some, least)
    return median


def _less_ghosts(median: Tensor, some: Tensor, least: int) -> Tensor:
    """The other candidate needs `least` frames."""
    series = some.permute(1, 2, 3, 0).contiguous()
    distance = (series - median[..., None]).abs_().sum(0)
    # A frame differs from the median by four of the scene's median deviations, or more.
    reach = (4.0 * distance.flatten()[::101].quantile(0.5)).clamp_min(0.07)
    differs = distance > reach
    often = differs.sum(-1) >= least
    other, differing = median.clone(), differs[often].expand(len(series), -1, -1)
    other[:, often] = masked_median(series[:, often], differing)[..., 0]
    agrees = ((series - other[..., None]).abs_().sum(0) < reach) & differs
    # There is a second candidate where half of the differing frames agree with each other.
    both = often & (agrees.sum(-1) >= torch.clamp_min(0.5 * differs.sum(-1), 2))
    patches = dilate(erode(dilate(both.to(some), 1), 2), 1)
    if not patches.any():
        return median
    rim = dilate(patches, 1) - erode(patches, 1)
    labels, count = ndimage.label(dilate(patches, 3).cpu().numpy())
    labels = torch.as_tensor(labels, device=some.device).long().flatten()
    # Taken from whole frames, the other candidate has no seam where a patch ends.
    showing = (agrees * patches[..., None]).flatten(0, 1).T
    votes = segment_sum(showing[None], labels[None], count + 1)[0]
    # The frames that count are those that show most of it.
    chosen = (votes >= 0.7 * votes.amax(0)).to(some.dtype)
    other = (some * (chosen / chosen.sum(0))[:, labels].view_as(some[:, :1])).sum(0)
    edges = [(dilate(x, 1) - erode(x, 1)).sum(0) * rim for x in (median, other, median - other)]
    apart, ring = (median - other).abs().sum(0), dilate(patches, 3) - dilate(patches, 2)
    planes = torch.stack([*edges, apart * ring, ring, apart * patches, patches]).flatten(1)
    ours, theirs, either, *sums = segment_sum(planes[None], labels[None], count + 1)[0]
    # If the two differ beyond the patch too, it is only a part of something that passed.
    contained = sums[0] / sums[1] < 0.3 * sums[2] / sums[3]
    # The other candidate must be clearly the smoother along the rim.
    ghost = (ours - theirs > 0.25 * either) & contained
    return torch.where(ghost[labels].view_as(both), other, median)
