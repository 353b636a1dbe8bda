"""The piecewise flat embedding of a weighted graph, by split Bregman steps."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import torch
from torch import Tensor

from lrtorch.errors import check_flag, check_number
from lrtorch.ops.devices import full_precision
from lrtorch.ops.graph import Graph, Sparse, longest
from lrtorch.ops.multilevel import TwoLevel, aggregate
from lrtorch.ops.segments import segment_sum
from lrtorch.ops.spectral import inverse_root
from lrtorch.parts import Unused
from lrtorch.solvers.loop import (
    History,
    Monitor,
    Solved,
    Status,
    Trace,
    compiled,
    iterate,
    warn_if_unconverged,
)


@dataclass(frozen=True)
class Embedding(Solved):
    """The result of `embed` and of `FlatEmbedding.solve`.

    Attributes:
        channels: (B, n, d), Y itself, near Y^T D Y = I.
        weighted: (B, n, d), each channel scaled to [0, 1] and weighted by how flat it is.
        converged: (B,), whether the last round reached the tolerance.
        iterations: (B,), over all rounds.
        residual: (B,), the last iteration's relative change.
        history: if it was asked for. Its `objective` is the energy in each step, with each edge
            counted once. Stage one is the first `outer` * `inner` steps.
    """

    channels: Tensor
    weighted: Tensor
    converged: Tensor
    iterations: Tensor
    residual: Tensor
    history: History[Tensor] | None = None


@dataclass(frozen=True)
class FlatEmbedding:
    """min sum_ij |W_ij (y_i - y_j)|_1^p  subject to  Y^T D Y = I

    This is the piecewise flat embedding Y of a graph with the weights W and the degrees D.
    Stage one splits off the constraint, and solves for p = 1. Stage two loosens the constraint.
    In each of its rounds an edge weighs max(alpha |W_ij (y_i - y_j)|_1, epsilon)^(p - 1).

    Args:
        p: the power, in (0, 1].
        penalty: the weight of the split Bregman steps, the paper's lambda.
        r_first: the constraint's weight in stage one.
        r_second: its weight in stage two.
        outer: the rounds of stage one.
        inner: the steps in each of them.
        reweightings: the rounds of stage two.
        alpha: the scale of a jump in an edge's weight.
        epsilon: the least scaled jump, which bounds that weight.
        tol: the relative change at which a round of stage two ends.
        max_iter: the most steps in such a round.
        cg_steps: the steps of conjugate gradient within each step.
        absolute: scale y's channels as the paper's (11) does, and never ease stage two.
            Otherwise the flattest channel spans one, so that alpha holds for any size of graph.
        l1_steps: at p = 1, stage two is one round of at most so many steps, as the paper has it.
        weighted: weigh each channel by how flat it is, as in (11). Otherwise they count alike.
        compile: run the steps through `torch.compile`.

    References:
        Fang, Liao and Yu, Piecewise Flat Embedding for Image Segmentation, section 3.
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
    absolute: bool = field(default=False, kw_only=True)
    l1_steps: int | None = field(default=None, kw_only=True)
    weighted: bool = field(default=True, kw_only=True)
    compile: bool = field(default=False, kw_only=True, repr=False)

    def __post_init__(self) -> None:
        check_number("p", self.p, above=0, most=1)
        for name in ("penalty", "r_first", "r_second", "alpha", "epsilon"):
            check_number(name, getattr(self, name), above=0)
        for name in ("outer", "inner", "reweightings", "max_iter", "cg_steps"):
            check_number(name, getattr(self, name), least=1, whole=True)
        check_number("tol", self.tol, least=0)
        if self.l1_steps is not None:
            check_number("l1_steps", self.l1_steps, least=1, whole=True)
        check_flag("absolute", self.absolute)
        check_flag("weighted", self.weighted)
        check_flag("compile", self.compile)

    def unused_settings(self) -> Iterator[Unused]:
        """The settings that have no effect under the others."""
        if self.p != 1:
            yield Unused("l1_steps", "unless p is 1", "use max_iter")
        if self.p == 1 or self.reweightings == 1:
            instead = "set p under 1, and reweightings over 1"
            yield Unused("alpha epsilon absolute", "unless the edges are reweighted", instead)

    def solve(
        self,
        graph: Graph,
        start: Tensor,
        degree: Tensor | None = None,
        pairs: Tensor | None = None,
        as_volume: float | None = None,
        *,
        present: Tensor | None = None,
        groups: Tensor | None = None,
        history: bool = False,
    ) -> Embedding:
        """Embed a batch of graphs.

        Args:
            graph: over n nodes, with weights of at most one.
            start: (B, n, d).
            degree: (B, n, 1), for a contracted graph. It counts a node's inner edges too.
            pairs: (B, n, K), for a contracted graph: the number of edges that each weight sums.
            as_volume: stands in for the sum of the degrees, whose root scales the paper's
                weights. Without it, stage two is eased where it would wipe out a channel.
            present: (B, n, 1), false for nodes that only pad a smaller graph.
            groups: (B, n), the preconditioner's coarse nodes, if the caller has them.
            history: keep each step's energy, and its change of Y.

        Returns:
            An `Embedding`. A `ConvergenceWarning` says if a solve reached `max_iter`.
        """
        with full_precision(start.device):
            if degree is None:
                degree = graph.degree
            if present is None:
                present = torch.ones_like(degree, dtype=torch.bool)
            if groups is None:
                groups = aggregate(graph, present)
            embedding = self._solve(
                graph, start, degree, pairs, as_volume, present, groups, history
            )
        warn_if_unconverged(embedding.status, self.tol, self.max_iter)
        return embedding

    def _solve(
        self,
        graph: Graph,
        start: Tensor,
        degree: Tensor,
        pairs: Tensor | None,
        as_volume: float | None,
        present: Tensor,
        groups: Tensor,
        history: bool,
    ) -> Embedding:
        """Stage one:  Y = argmin |M Y|_1 + r/2 |D^(1/2) Y - P + B|^2
                    P = polar(D^(1/2) Y + B);  B = B + D^(1/2) Y - P
        Stage two repeats the first line alone, with the edges reweighted.
        """
        volume = degree.sum(1, keepdim=True)
        volume = torch.where(volume > 0, volume, 1)
        # A node with no edge gets a millionth of the mean mass.
        mass = (degree / volume).maximum(1e-6 / present.sum(1, True, dtype=degree.dtype))
        mass = mass * present
        mean_weight = graph.weights if pairs is None else graph.weights / pairs.clamp_min(1)
        stiffness = Graph(graph.neighbours, graph.weights * mean_weight * (self.penalty / volume))
        edges = Edges.of(graph)
        edge_weight = edges.pick(graph.weights) / volume
        mean_weight = edges.pick(mean_weight)
        strength = volume.sqrt() if as_volume is None else as_volume**0.5
        cut = (strength / self.penalty) / mean_weight.clamp_min(1e-12)
        root = mass.sqrt()
        y = start - (mass * start).sum(1, keepdim=True)
        frame = _polar(root * y)
        dual = torch.zeros_like(y)
        y = frame / root.where(present, 1)
        steps = torch.zeros_like(groups[:, 0])
        energy = None
        if history:
            # An edge sums some pairs of pixels, and each costs (mean weight * |y_i - y_j|_1)^p.
            costs = edges.pick(graph.weights) * mean_weight.clamp_min(1e-12) ** (self.p - 1)
            most = self.outer * self.inner + max(
                self.reweightings * self.max_iter, self.l1_steps or 0
            )
            energy = _Energy(costs / volume ** (self.p / 2), Trace.empty(y, most))

        system = BregmanSystem.of(stiffness, self.r_first, edges, mass, groups, y.shape[2])
        for _ in range(self.outer):
            pull = root * (frame - dual)
            y, status, energy = self._bregman(system, y, pull, cut, 0, self.inner, energy)
            frame = _polar(root * y + dual)
            dual = dual + root * y - frame
            steps = steps + status.iterations

        system = BregmanSystem.of(stiffness, self.r_second, edges, mass, groups, y.shape[2])
        pull = root * (frame - dual)
        rounds = self.reweightings
        most_steps = self.max_iter
        if self.p == 1 and self.l1_steps is not None:
            rounds = 1
            most_steps = self.l1_steps
        for round_ in range(rounds):
            weights = torch.ones_like(cut)
            if round_ and self.p < 1:
                cost = edges.cost(y, edge_weight, mass)
                jumps = mean_weight * edges.jumps(self._scaled(y, cost, present)).sum(-1, True)
                if self.absolute and self.weighted:
                    jumps = jumps * (strength * cost.amin(-1, True)).rsqrt()
                # pow would round an edge's weight by its place in the batch.
                logs = (self.alpha * jumps).clamp_min(self.epsilon).log()
                weights = (logs * (self.p - 1)).exp()
            if as_volume is None and not self.absolute:
                cost = edges.cost(y, edge_weight * weights, mass)
                shrinkage = strength * cost.amax(-1, keepdim=True) / self.r_second
                # Ease the weights, so that no channel shrinks by more than 70%.
                weights = weights / (shrinkage / 0.7).clamp_min(1)
            cuts = cut * weights
            y, status, energy = self._bregman(system, y, pull, cuts, self.tol, most_steps, energy)
            steps = steps + status.iterations
        status = status._replace(iterations=steps)
        scaled = self._scaled(y, edges.cost(y, edge_weight, mass), present)
        kept = None if energy is None else energy.trace.history()
        return Embedding(y / volume.sqrt(), scaled, *status, kept)

    def _scaled(self, y: Tensor, cost: Tensor, present: Tensor) -> Tensor:
        """Min-max scale each channel, and if `weighted` divide by the root of its cost."""
        y = y.where(present, y[:, :1])
        low = y.amin(1, keepdim=True)
        unit = (y - low) / (y.amax(1, keepdim=True) - low).clamp_min(1e-3)
        if not self.weighted:
            return unit
        weight = torch.where(cost > 0, cost.rsqrt(), 0)
        return unit * (weight / weight.amax(-1, keepdim=True).clamp_min(1e-30))

    def _bregman(
        self,
        system: "BregmanSystem",
        y: Tensor,
        pull: Tensor,
        cut: Tensor,
        tol: float,
        steps: int,
        energy: "_Energy | None",
    ) -> tuple[Tensor, Status, "_Energy | None"]:
        """min sum of the edges' |differences| + |Y - pull / mass|^2, from zero multipliers."""
        cut = cut.repeat(1, 1, y.shape[-1])  # broadcasting over so short a last axis is slow
        costs, trace = energy or (None, None)
        given = system, pull, -cut, cut, costs
        state = BregmanState(y, torch.zeros_like(cut), pull, y.new_zeros(len(y)), trace)
        step: Any = BregmanStep(self.cg_steps)
        step = compiled(step) if self.compile else step
        step = Monitor(history=energy is not None).watching(step, self._energy, steps)
        state, status = iterate(step, given, state, tol, steps)
        return state.y, status, energy and energy._replace(trace=state.trace)

    def _energy(self, given: tuple[Any, ...], state: "BregmanState") -> Tensor:
        """sum_ij |W_ij (y_i - y_j)|_1^p: (B,)."""
        system, *_, costs = given
        jumps = (system.difference @ state.y).abs().sum(-1, keepdim=True)
        return (costs * jumps**self.p).sum((1, 2))


class _Energy(NamedTuple):
    """What a history of the energy carries from round to round."""

    costs: Tensor  # (B, E, 1), of a jump of one across each edge
    trace: Any


class Edges(NamedTuple):
    """Each of a graph's E edges, once."""

    slots: Tensor  # (B, E), into the flattened lists of neighbours
    ends: Tensor  # (B, E, 2)
    signs: Tensor  # (B, E, 2), 1 and -1; or zeros, where a graph has fewer edges
    difference: Sparse  # the paper's M, less its weights: y -> y_i - y_j

    @classmethod
    def of(cls, graph: Graph) -> "Edges":
        """Each is taken from the list of its lower end."""
        batch, nodes, width = graph.weights.shape
        own = torch.arange(nodes, device=graph.weights.device)[:, None]
        listed = ((graph.neighbours > own) & (graph.weights > 0)).flatten(1)
        count = longest(listed.sum(1), listed.shape[1])
        used, slots = listed.to(graph.weights.dtype).sort(dim=1, descending=True, stable=True)
        used = used[:, :count]
        slots = slots[:, :count]
        ends = torch.stack([slots // width, graph.neighbours.flatten(1).gather(1, slots)], 2)
        signs = torch.stack([used, -used], 2)
        starts = torch.arange(0, 2 * count, 2, device=own.device).expand(batch, -1)
        return cls(slots, ends, signs, Sparse(ends.flatten(1), signs.flatten(1), starts, nodes))

    def pick(self, table: Tensor) -> Tensor:
        """The edges' values (B, E, 1), from a table (B, n, K) that is laid out as the graph is."""
        return table.flatten(1).gather(1, self.slots)[..., None]

    def jumps(self, y: Tensor) -> Tensor:
        """|y_i - y_j|, (B, E, d)."""
        return (self.difference @ y).abs_()

    def cost(self, y: Tensor, weights: Tensor, mass: Tensor) -> Tensor:
        """|M y|_1 / |D^(1/2) y|_2 of each channel: (B, 1, d)."""
        # The nodes sum first, or the rounding would depend on the batch's longest list of edges.
        weighted = (weights * self.jumps(y)).mT
        total = segment_sum(weighted, self.ends[..., 0], y.shape[1]).sum(2)[:, None]
        size = (mass * y.square()).sum(1, keepdim=True).sqrt()
        return (total + 1e-6 * size) / size.clamp_min(1e-30)


class BregmanSystem(NamedTuple):
    """The matrices of one stage, which has one r."""

    laplacian: TwoLevel  # lambda/r M^T M + D
    difference: Sparse
    spread: Sparse  # lambda/r M^T, from the edges back to the nodes
    scale: Tensor  # (B, n, d), which turns a change of Y into the root of its mean square

    @classmethod
    def of(
        cls, stiffness: Graph, r: float, edges: Edges, mass: Tensor, groups: Tensor, channels: int
    ) -> "BregmanSystem":
        """`stiffness` holds lambda times the squares of M's weights."""
        graph = Graph(stiffness.neighbours, stiffness.weights / r)
        batch, count, _ = edges.ends.shape
        numbers = (torch.arange(2 * count, device=mass.device) // 2).expand(batch, -1)
        values = (edges.pick(graph.weights) * edges.signs).flatten(1)
        spread = Sparse.of(edges.ends.flatten(1), numbers, values, (mass.shape[1], count))
        scale = (mass / channels).sqrt().repeat(1, 1, channels)
        return cls(TwoLevel.of(graph, mass, groups), edges.difference, spread, scale)


class BregmanState(NamedTuple):
    """Y, the multiplier E, the next system's right side, and the last change of Y."""

    y: Tensor
    dual: Tensor
    rhs: Tensor
    residual: Tensor
    trace: Trace | None = None


@dataclass(frozen=True)
class BregmanStep:
    """One split Bregman step, whose system gets `cg_steps` of conjugate gradient."""

    cg_steps: int

    def __call__(self, given: tuple[Any, ...], state: BregmanState) -> BregmanState:
        """Y = (lambda M^T M + r D)^-1 (r D^(1/2) (P - B) + lambda M^T (C - E))
        C = soft(M Y + E, 1/lambda);  E = E + M Y - C

        E is what the threshold takes off, so C is never formed. `given` holds the system, the
        pull r D^(1/2) (P - B) on Y, and the two bounds of that threshold, in that order.
        """
        system, pull, low, high = given[:4]
        y = system.laplacian.solve(state.rhs, state.y, self.cg_steps)
        shifted = (system.difference @ y).add_(state.dual)
        dual = shifted.clamp(low, high)
        rhs = (system.spread @ shifted.sub_(dual, alpha=2)).add_(pull)
        change = torch.linalg.matrix_norm((y - state.y).mul_(system.scale))
        return BregmanState(y, dual, rhs, change)


def _polar(x: Tensor) -> Tensor:
    return x @ inverse_root(x.mT @ x)
