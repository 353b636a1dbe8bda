"""Piecewise flat embedding of a weighted graph (Fang, Liao and Yu)."""

from dataclasses import dataclass, fields

import torch
from torch import Tensor

from lrtorch.errors import check_number
from lrtorch.ops.graph import Graph
from lrtorch.ops.multilevel import TwoLevel, aggregate
from lrtorch.ops.spectral import inverse_root
from lrtorch.solvers.loop import Ending, State, iterate, warn_if_unconverged

_MOST_SHRINKAGE = 0.7
_LEAST_MASS = 1e-6  # of the mean, for a node with no edge


@dataclass(frozen=True)
class Embedding:
    channels: Tensor  # (B, n, d), near Y^T D Y = I
    weighted: Tensor  # (B, n, d), each scaled to [0, 1] and weighted by how flat it is
    converged: Tensor  # (B,)
    iterations: Tensor  # (B,)
    residual: Tensor  # (B,), the last iteration's change over |Y|


@dataclass(frozen=True)
class FlatEmbedding:
    """min sum_ij |W_ij (y_i - y_j)|_1^p  subject to  Y^T D Y = I.

    Stage one splits off the constraint (weight `r_first`) for `outer` rounds of `inner` split
    Bregman steps (weight `penalty`). Stage two loosens it to `r_second` and runs `reweightings`
    rounds of at most `max_iter` steps, in which an edge weighs
    max(alpha |W_ij (y_i - y_j)|_1, epsilon)^(p - 1).
    """

    p: float
    penalty: float
    r_first: float
    r_second: float
    outer: int
    inner: int
    reweightings: int
    alpha: float
    epsilon: float
    tol: float
    max_iter: int
    cg_steps: int

    def __post_init__(self) -> None:
        check_number("p", self.p, above=0, most=1)
        for name in ("penalty", "r_first", "r_second", "alpha", "epsilon"):
            check_number(name, getattr(self, name), above=0)
        for name in ("outer", "inner", "reweightings", "max_iter", "cg_steps"):
            check_number(name, getattr(self, name), least=1, whole=True)
        check_number("tol", self.tol, least=0)

    def solve(
        self,
        graph: Graph,
        start: Tensor,
        degree: Tensor | None = None,
        pairs: Tensor | None = None,
        as_volume: float | None = None,
    ) -> Embedding:
        """Embed from a (B, n, d) start. Weights are at most one.

        For a contracted graph, `degree` (B, n, 1) counts a node's inner edges too, and `pairs`
        (B, n, K) is the number of edges that each weight sums.

        The paper's weights act in proportion to the root of the degrees' sum, and `as_volume`
        stands in for that sum. Without it, stage two is eased where it would wipe out a channel.
        """
        degree = graph.degree if degree is None else degree
        volume = degree.sum(1, keepdim=True)
        volume = torch.where(volume > 0, volume, 1)
        mass = (degree / volume).clamp_min(_LEAST_MASS / degree.shape[1])
        mean_weight = graph.weights if pairs is None else graph.weights / pairs.clamp_min(1)
        stiffness = graph.weights * mean_weight * (self.penalty / volume)
        strength = volume.sqrt() if as_volume is None else as_volume**0.5
        cut = (strength / self.penalty) / mean_weight.clamp_min(1e-12)
        groups, root = aggregate(graph), mass.sqrt()
        y = start - (mass * start).sum(1, keepdim=True)
        frame, dual = _polar(root * y), torch.zeros_like(y)
        y, steps = frame / root, torch.zeros_like(groups[:, 0])

        system = TwoLevel.of(Graph(graph.neighbours, stiffness / self.r_first), mass, groups)
        for _ in range(self.outer):
            y, ending = self._bregman(system, y, mass, root * (frame - dual), cut, 0, self.inner)
            frame = _polar(root * y + dual)
            dual, steps = dual + root * y - frame, steps + ending.iterations

        system = TwoLevel.of(Graph(graph.neighbours, stiffness / self.r_second), mass, groups)
        pull, scaled = root * (frame - dual), Graph(graph.neighbours, graph.weights / volume)
        for round_ in range(self.reweightings):
            weights = torch.ones_like(cut)
            if round_ and self.p < 1:
                jumps = mean_weight * _jumps(graph, _weigh(y, scaled, mass)).sum(-1)
                weights = (self.alpha * jumps).clamp_min(self.epsilon) ** (self.p - 1)
            if as_volume is None:
                cost = _cost(y, Graph(graph.neighbours, scaled.weights * weights), mass)
                shrinkage = strength * cost.amax(-1, keepdim=True) / self.r_second
                weights = weights / (shrinkage / _MOST_SHRINKAGE).clamp_min(1)
            y, ending = self._bregman(system, y, mass, pull, cut * weights, self.tol, self.max_iter)
            steps = steps + ending.iterations
        warn_if_unconverged(ending, self.tol, self.max_iter)
        weighted = _weigh(y, scaled, mass)
        return Embedding(y / volume.sqrt(), weighted, ending.converged, steps, ending.residual)

    def _bregman(
        self,
        system: TwoLevel,
        y: Tensor,
        mass: Tensor,
        pull: Tensor,
        cut: Tensor,
        tol: float,
        steps: int,
    ) -> tuple[Tensor, Ending]:
        """min sum of the edges' |differences| + |Y - pull / mass|^2, from zero multipliers."""
        names = [field.name for field in fields(system)]
        cut = cut[..., None].expand(-1, -1, -1, y.shape[-1]).contiguous()
        state = {"y": y, "mass": mass, "pull": pull, "rhs": pull, "high": cut, "low": -cut}
        state |= {"dual": torch.zeros_like(cut)} | {name: getattr(system, name) for name in names}
        own = torch.arange(y.shape[1], device=y.device)[:, None].expand_as(system.neighbours)
        state |= {"own": own, "ties": system.negated[..., None].expand_as(cut).contiguous()}

        def step(state: State) -> Tensor:
            system, last = TwoLevel(*(state[name] for name in names)), state["y"]
            y = system.solve(state["rhs"], last, self.cg_steps)
            ends = Graph(system.neighbours, system.negated).gather(y)
            # Broadcasting over so short a last axis is slower than a second gather.
            own = Graph(state["own"], system.negated).gather(y)
            shifted = own.sub_(ends).add_(state["dual"])
            # What soft thresholding takes off is the new multiplier.
            dual = shifted.clamp(state["low"], state["high"])
            force = (shifted.sub_(dual, alpha=2).mul_(state["ties"])).sum(2)
            state |= {"y": y, "dual": dual, "rhs": state["pull"] - force}
            return (state["mass"] * (y - last).square()).sum((1, 2)).div(y.shape[-1]).sqrt()

        result, ending = iterate(step, state, ("y",), tol, steps)
        return result["y"], ending


def _polar(x: Tensor) -> Tensor:
    return x @ inverse_root(x.mT @ x)


def _jumps(graph: Graph, y: Tensor) -> Tensor:
    return (graph.gather(y) - y[:, :, None]).abs_()


def _cost(y: Tensor, graph: Graph, mass: Tensor) -> Tensor:
    """|M y|_1 / |D^(1/2) y|_2 of each channel: (B, 1, d)."""
    total = (graph.weights[..., None] * _jumps(graph, y)).sum((1, 2))[:, None] / 2
    size = (mass * y.square()).sum(1, keepdim=True).sqrt()
    return (total + 1e-6 * size) / size.clamp_min(1e-30)


def _weigh(y: Tensor, graph: Graph, mass: Tensor) -> Tensor:
    """Min-max scale each channel, and divide by the root of its cost."""
    cost, low, high = _cost(y, graph, mass), y.amin(1, keepdim=True), y.amax(1, keepdim=True)
    weight = torch.where(cost > 0, cost.rsqrt(), 0)
    weight = weight / weight.amax(-1, keepdim=True).clamp_min(1e-30)
    return (y - low) / (high - low).clamp_min(1e-3) * weight
