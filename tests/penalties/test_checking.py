"""`check_term` passes right terms, and names what is wrong with others."""

from dataclasses import dataclass

import pytest
import torch
from torch.nn.functional import softshrink

from lrtorch import InputError
from lrtorch.penalties import (
    L1,
    L12,
    L21,
    Laplacian,
    Lifted,
    Lp,
    Penalty,
    Schatten,
    Term,
    Update,
    check_term,
)


def soft(x, cut):
    return x.sign() * (x.abs() - cut).relu()


def penalty(value=lambda x: x.abs().sum((1, 2)), prox=soft):
    class Mine(Penalty):
        def value(self, x):
            return self.weight * value(x)

        def prox(self, x, step):
            return prox(x, self.weight * step)

    return Mine(0.3)


def count(x):
    return (x != 0).sum((1, 2))


def root_of_values(x):
    return torch.linalg.svdvals(x).pow(0.2).sum(1)


@dataclass(frozen=True)
class Reweighted(Term):
    """Its steps minimise the log-sum of the entries, if `epsilon` is one."""

    epsilon: float = 1.0

    def block(self, problem):
        return self

    def step(self, state, target, step, problem):
        weights = 1 if state is None else 1 / (state.abs() + self.epsilon)
        value = soft(target, self.weight * step * weights)
        return Update(value, value)

    def objective(self, x, problem):
        return self.weight * x.abs().log1p().sum((1, 2))


@pytest.mark.parametrize(
    "term",
    [
        penalty(),
        penalty(count, lambda x, cut: x * (x.square() > 2 * cut)),
        penalty(root_of_values, Schatten(1.0, 0.2).prox),
        Lifted(1.0, penalty(count, lambda x, cut: x * (x.square() > 2 * cut))),
        Reweighted(0.5),
        L1(),
        L1(0.0),
        L1(torch.tensor(0.2, requires_grad=True)),
    ],
)
def test_a_right_term_passes_and_leaves_the_generator_alone(term):
    before = torch.get_rng_state()
    check_term(term)
    assert torch.equal(torch.get_rng_state(), before)


class Timid(Laplacian):
    def prox(self, x, step, graph, start):
        return super().prox(x, 0.9 * step, graph, start)


@dataclass(frozen=True)
class Truncated(Penalty):
    """The singular values after the first `rank`, which is no bound. `error` spoils its step."""

    rank: int
    error: float = 1.0

    def value(self, x):
        return self.weight * torch.linalg.svdvals(x)[:, self.rank :].sum(1)

    def prox(self, x, step):
        left, values, right = torch.linalg.svd(x, full_matrices=False)
        cut = self.error * self.weight * step * (torch.arange(values.shape[1]) >= self.rank)
        return left * (values[:, None] - cut).relu() @ right


def test_a_terms_own_rank_is_not_taken_for_a_bound():
    check_term(Truncated(0.5, rank=2))
    with pytest.raises(AssertionError, match="does not minimise"):
        check_term(Truncated(0.5, rank=2, error=1.1))


class WithNoValue(Term):
    def block(self, problem):
        return L1(1.0).block(problem)


class WithSharedState(Reweighted):
    def step(self, state, target, step, problem):
        return Update(target, target.mean())


class Restless(Reweighted):
    def step(self, state, target, step, problem):
        state = target if state is None else -state
        return Update(state, state)


@pytest.mark.parametrize(
    "term",
    [
        penalty(prox=lambda x, cut: soft(x, 1.01 * cut)),
        penalty(prox=lambda x, cut: soft(x, 0.99 * cut)),
        penalty(prox=lambda x, cut: soft(x, 0.3)),
        penalty(prox=lambda x, cut: x),
        penalty(prox=lambda x, cut: 0 * x),
        penalty(prox=lambda x, cut: x * (x.abs() > cut)),
        penalty(count, lambda x, cut: x * (x.square() > 1.8 * cut)),
        penalty(count, lambda x, cut: x * (x.square() > 2.2 * cut)),
        penalty(L12(1.0).value, Lp(1.0, 0.52).prox),
        penalty(L21(1.0).value, lambda x, cut: L21(1.0).prox(x.mT, cut).mT),
        penalty(L21(1.0).value, lambda x, cut: L21(1.02).prox(x, cut)),
        penalty(Schatten(1.0, 1).value, Schatten(1.02, 1).prox),
        penalty(Schatten(1.0, 1).value, Schatten(0.98, 1).prox),
        penalty(Schatten(1.0, 0.5).value, Schatten(1.0, 0.5, softened=True).prox),
        Reweighted(0.5, epsilon=1.2),
        Timid(0.5, "cholesky", 1),
    ],
)
def test_a_step_that_is_a_little_off_fails(term):
    with pytest.raises(AssertionError, match="does not minimise its value"):
        check_term(term)


@pytest.mark.parametrize(
    ("term", "message"),
    [
        (penalty(prox=lambda x, cut: soft(x, cut.mean())), "step differs between a batch"),
        (penalty(lambda x: x.abs().sum((1, 2)) / len(x)), "value differs between a batch"),
        (penalty(lambda x: x.abs().sum()), r"value must give a tensor of shape \(30,\), not \(\)"),
        (penalty(prox=lambda x, cut: soft(x, cut).float()), "float64 into torch.float32"),
        (penalty(prox=lambda x, cut: soft(x, cut).double()), "float32 into torch.float64"),
        (penalty(prox=lambda x, cut: soft(x + 1e7 - 1e7, cut)), "float32 and float64"),
        (penalty(prox=lambda x, cut: x.copy_(soft(x, cut))), "in place"),
        (penalty(prox=lambda x, cut: (x - cut).sqrt()), "NaN"),
        (penalty(prox=lambda x, cut: softshrink(x, float(cut))), "fails on a batch"),
        (WithNoValue(1.0), "WithNoValue has no value"),
        (WithSharedState(1.0), "batch first"),
        (Restless(1.0), "do not settle"),
    ],
)
def test_each_other_fault_is_named(term, message):
    with pytest.raises(AssertionError, match=message):
        check_term(term)


def test_a_fault_that_needs_a_larger_matrix_shows_under_that_shape():
    term = penalty(prox=lambda x, cut: torch.cat([soft(x, cut)[:, :8], x[:, 8:]], 1))
    check_term(term)
    with pytest.raises(AssertionError, match="does not minimise"):
        check_term(term, shape=(9, 3))


@pytest.mark.parametrize("arguments", [(L1,), ("l1",), (L1(1.0), 4), (L1(1.0), (1, 4))])
def test_bad_arguments_are_refused(arguments):
    with pytest.raises(InputError):
        check_term(*arguments)
