"""`check_term`: does a term's step minimise its value, in batches and in both precisions?"""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from itertools import islice
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.linalg import matrix_norm

from lrtorch.errors import InputError, check_number
from lrtorch.ops.batches import map_tensors, pick
from lrtorch.ops.graph import Graph
from lrtorch.penalties.base import Problem, RankBounded, Term, Update


def check_term(term: Term, shape: tuple[int, int] = (4, 6)) -> None:
    """Raise AssertionError unless the term keeps to what the solvers expect of it.

    The term is tried on small random matrices of many sizes, under steps of many lengths.

    - Its step and its value have the right shapes and types, and change no argument.
    - A matrix gets the same result in a batch as alone, and in float32 as in float64.
    - A numerical search finds no y with a lower  |y - target|^2 / 2 + step * value(y).

    A step with a state is repeated until it settles, and need only reach a local minimum. If the
    term says `why_not_proximal`, the search is left out, with a warning.

    Args:
        term: a `Penalty`, or any `Term` with an `objective`.
        shape: of the matrices, for a term that needs larger ones. Its transpose is tried too.

    Raises:
        AssertionError: saying which check failed, and by how much.
        InputError: if `term` is not a term.

    Example:
        >>> from lrtorch.penalties import L1
        >>> check_term(L1(0.3))
        >>> class Greedy(L1):
        ...     def prox(self, x, step):
        ...         return super().prox(x, 1.1 * step)
        >>> check_term(Greedy(0.3))  # doctest: +ELLIPSIS
        Traceback (most recent call last):
        AssertionError: Greedy: its step does not minimise its value...
    """
    if not isinstance(term, Term):
        raise InputError(f"term must be an instance of a Term, such as L1(0.3); got {term!r}")
    if not isinstance(shape, tuple | list) or len(shape) != 2:
        raise InputError(f"shape must be (rows, columns), got {shape!r}")
    for side in shape:
        check_number("each side of shape", side, least=2, whole=True)
    term = replace(term, weight=1.0) if term.weight is None else term
    term = term.within_rank(min(shape))
    reason = term.why_not_proximal()
    if reason is not None:
        name = type(term).__name__
        warnings.warn(f"{name}'s step is not compared with a minimiser: {reason}", stacklevel=2)

    generator = torch.Generator().manual_seed(0)
    rows, columns = shape
    with torch.no_grad(), torch.device("cpu"), _failures_named(term):
        for cases in (
            _Cases.drawn(term, (rows, columns), term.needs + term.takes, generator),
            _Cases.drawn(term, (columns, rows), term.needs, generator),
        ):
            _check_batch_and_precision(term, cases)
            if reason is None:
                _check_minimum(term, cases, generator)


@contextmanager
def _failures_named(term: Term) -> Iterator[None]:
    name = type(term).__name__
    try:
        yield
    except AssertionError as error:
        raise AssertionError(f"{name}: {error}") from None
    except UserWarning as warning:
        raise AssertionError(str(warning)) from None
    except Exception as error:
        cause = f"{type(error).__name__}: {error}"
        raise AssertionError(f"{name} fails on a batch of small matrices, with {cause}") from error


def _require(holds: Any, message: str) -> None:
    if not holds:
        raise AssertionError(message)


class _Cases(NamedTuple):
    """A batch of proximal problems. Their targets are the `problem`'s data."""

    problem: Problem
    step: Tensor  # (B, 1, 1)

    @classmethod
    def drawn(
        cls, term: Term, shape: tuple[int, int], given: tuple[str, ...], generator: torch.Generator
    ) -> "_Cases":
        """A threshold may go as any power of the step, so sizes and steps span several decades."""
        sizes = torch.tensor([0.03, 0.3, 1, 3, 30], dtype=torch.float64)
        cuts = torch.tensor([0.003, 0.03, 0.3, 1, 3, 30], dtype=torch.float64)
        size, cut = torch.cartesian_prod(sizes, cuts).T[..., None, None]
        data = size * _normal(generator, len(size), *shape)
        if isinstance(term, RankBounded) and (rank := term.rank):
            # A bound on the rank is no part of the value, so the targets keep within it.
            basis = torch.linalg.svd(data).U[..., : rank if isinstance(rank, int) else 1]
            data = basis @ basis.mT @ data

        problem = Problem(data)
        columns = torch.arange(shape[1])
        if "graph" in given:
            weights = _normal(generator, len(data), shape[1], shape[1]).triu(1).relu()
            problem = problem._replace(graph=Graph.from_dense(weights + weights.mT, shape[1]))
        if "groups" in given:
            groups = torch.stack([columns, columns // 2, columns // 4])
            problem = problem._replace(groups=groups.repeat(len(data), 1, 1))
        return cls(problem, cut / (float(term.weight) or 1))

    def updates(self, term: Term) -> Iterator[Update[Any]]:
        """One step after another, towards the same targets."""
        block = term.block(self.problem)
        state = None
        while True:
            target, step = self.problem.data.clone(), self.step.clone()
            update = block.step(state, target, step, self.problem)
            is_unchanged = target.equal(self.problem.data) and step.equal(self.step)
            _require(is_unchanged, "its step changes its arguments in place")
            _check_form("step", update.value, target.shape, target.dtype)
            state = update.state
            yield update

    def value(self, term: Term, x: Tensor) -> Tensor:
        """The term at x (B, m, n): (B,)."""
        given = x.clone()
        with warnings.catch_warnings():
            warnings.filterwarnings("error", ".* has no value")
            value = term.objective(given, self.problem)
        _require(given.equal(x), "its value changes its argument in place")
        _check_form("value", value, x.shape[:1], x.dtype)
        return value

    def cost(self, term: Term, y: Tensor) -> Tensor:
        """|y - target|^2 / 2 + step * value(y): (B,)."""
        distance = matrix_norm(y - self.problem.data)
        return distance.square() / 2 + self.step[:, 0, 0] * self.value(term, y)

    def repeated(self, times: int) -> "_Cases":
        """The whole batch, so many times over."""
        return pick(self, torch.arange(len(self.step)).repeat(times))

    def described(self, at: int) -> str:
        """One case, for a message."""
        rows, columns = self.problem.data.shape[1:]
        size = self.problem.data[at].std()
        step = float(self.step[at])
        return f"a {rows} x {columns} target with entries of about {size:.1g}, at step={step:.3g}"


def _normal(generator: torch.Generator, *shape: int) -> Tensor:
    return torch.randn(shape, generator=generator, dtype=torch.float64)


def _check_form(name: str, result: Any, shape: torch.Size, dtype: torch.dtype) -> None:
    found = tuple(result.shape) if isinstance(result, Tensor) else type(result).__name__
    _require(found == shape, f"its {name} must give a tensor of shape {tuple(shape)}, not {found}")
    # A count, times a weight, is in torch's default type.
    is_right = result.dtype == dtype or name == "value"
    _require(is_right, f"its {name} turns {dtype} into {result.dtype}")
    is_sound = result.isfinite() | (result.isposinf() & (name == "value"))
    _require(is_sound.all(), f"its {name} is NaN or infinite, on finite matrices")


def _check_batch_and_precision(term: Term, cases: _Cases) -> None:
    def results(cases: _Cases) -> tuple[Tensor, Tensor]:
        """The second step is the first to read a state."""
        updates = cases.updates(term)
        next(updates)
        update = next(updates)

        def with_batch_first(x: Tensor) -> Tensor:
            has_batch = x.shape[:1] == cases.step.shape[:1]
            _require(has_batch, "each tensor of its state must have the batch first")
            return x

        map_tensors(with_batch_first, update.state)
        return update.value.double(), cases.value(term, cases.problem.data).double()

    def compare(at: Tensor, other: _Cases, tolerance: float, where: str) -> None:
        step, value = results(other)
        error = matrix_norm(step - steps[at]) / matrix_norm(cases.problem.data[at])
        worst = cases.described(int(at[error.argmax()]))
        _require(error.max() <= tolerance, f"its step differs {where}, on {worst}")
        _require(value.allclose(values[at], tolerance, 0), f"its value differs {where}")

    steps, values = results(cases)
    every = torch.arange(len(steps))
    for at in every[::7, None]:
        compare(at, pick(cases, at), 1e-6, "between a batch and a matrix alone")
    single = map_tensors(lambda x: x.float() if x.is_floating_point() else x, cases)
    compare(every, single, 1e-2, "between float32 and float64")


def _check_minimum(term: Term, cases: _Cases, generator: torch.Generator) -> None:
    found, is_settled, has_state = _settled(term, cases)
    advice = "if they are not meant to, say so in `why_not_proximal`"
    _require(is_settled.double().mean() > 1 / 3, f"its steps do not settle on one target; {advice}")
    cases, found = pick((cases, found), is_settled.nonzero()[:, 0])

    # A quasi-norm magnifies rounding, so the cost is known only to within its scatter.
    tries = 16
    nudged = found * (1 + 1e-13 * _normal(generator, tries, *found.shape))
    costs = cases.repeated(tries).cost(term, nudged.flatten(0, 1)).view(tries, -1)
    cost = cases.cost(term, found)
    _require(cost.isfinite().all(), "its step gives a matrix whose value is infinite")
    scatter = (costs.amax(0) - costs.amin(0)).nan_to_num(0, 0)

    # A local minimum can be very narrow, so only tiny moves are tried from it.
    reach, tolerance = (1e-7, 1e-10) if has_state else (1.0, 1e-6)
    least = _search(term, cases, found, generator, reach)
    excess = (cost - least - 4 * scatter) / (cost + 1e-9 * matrix_norm(cases.problem.data) ** 2)
    worst = int(excess.argmax())
    _require(
        excess[worst] <= tolerance,
        f"its step does not minimise its value. On {cases.described(worst)}, "
        f"|y - target|^2 / 2 + step * value(y) is {cost[worst]:.3g} at the step's y, "
        f"and {cost[worst] - least[worst]:.2g} less at {'a nearby' if has_state else 'another'} y",
    )


def _settled(term: Term, cases: _Cases) -> tuple[Tensor, Tensor, bool]:
    """Where the steps end (B, m, n), whether each has come to rest (B,), and if it took a state."""
    updates = cases.updates(term)
    last = next(updates)
    size = matrix_norm(cases.problem.data)
    if last.state is None:
        return last.value, size > 0, False
    for _ in range(4):
        # The number of steps is prime, so that no short cycle passes for rest.
        *_, update = islice(updates, 101)
        is_settled = matrix_norm(update.value - last.value) <= 1e-11 * size
        last = update
        if is_settled.all():
            break
    # Entries that have died away can be so small that an SVD of them fails.
    return last.value * (last.value.abs() > 1e-100), is_settled, True


def _search(
    term: Term, cases: _Cases, start: Tensor, generator: torch.Generator, reach: float
) -> Tensor:
    """The least cost (B,) that a random descent finds. A move goes at most `reach` of its way.

    Norms have kinks, which no random direction follows. So a move takes one entry, column, row or
    singular direction, or the whole matrix, towards zero, the target or a random point.
    """
    rounds, tries = 8, 60
    many = cases.repeated(tries)
    target = cases.problem.data
    singular = torch.linalg.svd(target, full_matrices=False)
    batch = torch.arange(len(target))
    best, least = start, cases.cost(term, start)
    for _ in range(rounds):
        anywhere = best + target.std((1, 2), keepdim=True) * _normal(generator, tries, *best.shape)
        goal = _one_of(generator, [0 * anywhere, target.expand_as(anywhere), anywhere])
        left = _projection(singular.U, tries, generator)
        right = _projection(singular.Vh.mT, tries, generator)
        share = 10 ** (-2 * _normal(generator, tries, len(target), 1, 1).abs())
        share = _one_of(generator, [torch.ones_like(share), share, -share])
        moved = best + reach * share * (left @ (goal - best) @ right)
        cost, at = many.cost(term, moved.flatten(0, 1)).view(tries, -1).min(0)
        best = torch.where((cost < least)[:, None, None], moved[at, batch], best)
        least = least.minimum(cost)
    return least


def _projection(vectors: Tensor, tries: int, generator: torch.Generator) -> Tensor:
    """(tries, B, m, m): the identity, or on to one axis, or on to one of `vectors` (B, m, k)."""
    identity = torch.eye(vectors.shape[1], dtype=vectors.dtype).repeat(tries, len(vectors), 1, 1)
    axis = _one_of(generator, identity.unbind(3))
    vector = _one_of(generator, vectors.expand(tries, -1, -1, -1).unbind(3))
    return _one_of(generator, [identity, *(x[..., None] * x[..., None, :] for x in (axis, vector))])


def _one_of(generator: torch.Generator, choices: Any) -> Tensor:
    """For each try and case, one of several tensors (tries, B, ...)."""
    stacked = torch.stack(list(choices), 2)
    tries, batch = stacked.shape[:2]
    chosen = torch.randint(len(choices), (tries, batch), generator=generator)
    return stacked[torch.arange(tries)[:, None], torch.arange(batch), chosen]
