"""From a frame's residual to where something stands before the background."""

from dataclasses import dataclass

import torch
from torch import Tensor

from lrtorch.errors import check_number
from lrtorch.imaging.filters import dilate, erode
from lrtorch.ops.graph import Graph
from lrtorch.penalties import Problem, Term

_SLOPES = 0.2  # their weight beside chroma
MOST_NOISE = 0.04  # of white: more than this is objects that were taken for noise
_GREY = 0.01  # of white, in chroma
_EDGE = 0.45  # of its neighbour's size, under which a pixel is that neighbour's blur
_TIME = 0.25  # the weight of a tie between frames, beside one between pixels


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
        cap: the most that one pixel may say to its neighbours, in thresholds.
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
        coloured = (fit[:1, 1:].abs() > _GREY).any()
        squares[:, 0] *= torch.where(coloured, weight, weight.new_tensor(2 * self.luma))
        squares[:, -2:] *= _SLOPES
        size = squares.sum(1, keepdim=True).sqrt_()
        return size.div_(dilate(size).mul_(_EDGE).clamp_min_(1)).clamp_max_(self.cap)

    def closed(self, soft: Tensor) -> Tensor:
        """Fill the small holes of (..., h, w) maps by a morphological closing."""
        return erode(dilate(soft, self.closing), self.closing) if self.closing else soft


def smoothed(strength: Tensor, term: Term | None, in_time: bool) -> Tensor:
    """The graph term's step over the grid of pixels, and then along the frames."""
    if term is None:
        return strength
    count, _, height, width = strength.shape
    frames = strength.view(1, count, height * width)
    frames = _step(term, frames, _grid(height, width, strength.device), 1.0)
    if in_time and count > 1:
        frames = _step(term, frames.mT, _grid(1, count, strength.device), _TIME).mT
    return frames.reshape(strength.shape)


def _step(term: Term, x: Tensor, graph: Graph, weight: float) -> Tensor:
    problem = Problem(x, graph=graph)
    return term.block(problem).step(None, x, x.new_full((1, 1, 1), weight), problem).value


def _grid(height: int, width: int, device: torch.device) -> Graph:
    own = torch.arange(height * width, device=device).view(height, width)
    ends = [torch.cat([own[:, :1], own[:, :-1]], 1), torch.cat([own[:, 1:], own[:, -1:]], 1)]
    ends += [torch.cat([own[:1], own[:-1]]), torch.cat([own[1:], own[-1:]])] if height > 1 else []
    neighbours = torch.stack(ends, -1).view(1, height * width, -1)
    return Graph(neighbours, (neighbours != own.view(1, -1, 1)).float())
