"""Sparsity of single entries."""

from dataclasses import dataclass, field

import torch
from torch import Tensor

from lrtorch.errors import check_flag, check_number
from lrtorch.ops.threshold import power_step, power_threshold, soft_threshold
from lrtorch.penalties.base import USUAL, Penalty, Problem, Update


def exact_power(p: float) -> float:
    """Configs can only write 2/3 as a decimal."""
    check_number("p", p, above=0)
    p = next((power for power in (1.0, 2 / 3, 1 / 2) if abs(p - power) < 0.005), p)
    check_number("p", p, above=0, most=1)
    return p


@dataclass(frozen=True)
class L1(Penalty):
    """The l1 norm: weight * sum |x|.

    Args:
        weight: the term's. A tensor can be learnt. With none, `decompose` takes its usual one.
        nonnegative: also hold x at or above zero.

    Example:
        >>> L1(0.5).prox(torch.tensor([[[2.0, 0.3]]]), step=torch.ones(1, 1, 1)).tolist()
        [[[1.5, 0.0]]]

    References:
        Candes, Li, Ma and Wright, Robust Principal Component Analysis?, 2011.
    """

    weight: float | Tensor = USUAL
    nonnegative: bool = False
    has_usual_weight = True

    def __post_init__(self) -> None:
        super().__post_init__()
        check_flag("nonnegative", self.nonnegative)

    def value(self, x: Tensor) -> Tensor:
        """The term at x (B, m, n), weight included: (B,)."""
        return self.weight * x.abs().sum((-2, -1))

    def objective(self, x: Tensor, problem: Problem) -> Tensor:
        """The `value` at x (B, m, n), or infinity where x must not be negative and is: (B,)."""
        if not self.nonnegative:
            return self.value(x)
        return self.value(x).masked_fill((x < 0).flatten(1).any(1), torch.inf)

    def prox(self, x: Tensor, step: Tensor) -> Tensor:
        """Soft thresholding of x (B, m, n), by weight * step."""
        cut = self.weight * step
        if self.nonnegative:
            return (x - cut).relu_()
        return soft_threshold(x, cut)

    def step_that_cuts(self, size: Tensor) -> Tensor:
        """The least step at which an entry of this size, (B, 1, 1), becomes zero."""
        return size / self.weight


@dataclass(frozen=True, kw_only=True)
class ReweightedL1(L1):
    """weight * sum W |x|, where W = q / (|x|^(1 - q) + epsilon).

    A solve takes W from the last iterate, and begins with ones; `prox` is that first step.

    Args:
        weight: what the term is multiplied by.
        q: in (0, 1). Lower spares large entries more.
        epsilon: bounds the weight of a zero entry.

    References:
        Zhou, Wu, Dai and Wang, Detection of Small Target Using Schatten 1/2 Quasi-Norm
        Regularization with Reweighted Sparse Enhancement in Complex Infrared Scenes, 2019, equation
        (7).
    """

    q: float
    epsilon: float

    def __post_init__(self) -> None:
        super().__post_init__()
        check_number("q", self.q, above=0, most=1)
        check_number("epsilon", self.epsilon, above=0)

    def value(self, x: Tensor) -> Tensor:
        """The term at x (B, m, n), under x's own entry weights: (B,)."""
        return super().value(self.reweight(x.abs(), x))

    def why_not_proximal(self) -> str:
        """As in `Term`."""
        return "it holds the weights of the last iterate fixed"

    def reweight(self, last: Tensor, step: Tensor) -> Tensor:
        """`step` times the entry weights. As in the paper, the weights carry no gradient."""
        # Roots of exact zeros take a slow path on the CPU.
        size = last.detach() + 1e-30 if self.nonnegative else last.detach().abs().add_(1e-30)
        power = size.sqrt_() if self.q == 0.5 else size.pow_(1 - self.q)  # ONNX's Pow is slow
        return step * self.q / power.add_(self.epsilon)

    def _step(
        self, state: Tensor | None, target: Tensor, step: Tensor, problem: Problem
    ) -> Update[Tensor]:
        """E = soft(target, step * weight * W(E)), where the state is the last E."""
        if state is not None:
            step = self.reweight(state, step)
        sparse = self.prox(target, step)
        return Update(sparse, sparse)


@dataclass(frozen=True)
class Lp(Penalty):
    """weight * sum |x|^p, for p in (0, 1].

    Args:
        weight: what the term is multiplied by.
        p: the power.
    """

    p: float
    has_usual_weight = True

    def __post_init__(self) -> None:
        super().__post_init__()
        object.__setattr__(self, "p", exact_power(self.p))

    def value(self, x: Tensor) -> Tensor:
        """The term at x (B, m, n), weight included: (B,)."""
        return self.weight * x.abs().pow(self.p).sum((-2, -1))

    def prox(self, x: Tensor, step: Tensor) -> Tensor:
        """The exact proximal step on x (B, m, n), which jumps from zero if p < 1."""
        return power_threshold(x, self.weight * step, self.p)

    def step_that_cuts(self, size: Tensor) -> Tensor:
        """The least step at which an entry of this size, (B, 1, 1), becomes zero."""
        return power_step(size, self.p) / self.weight

    def balanced_weight(self, rows: int, columns: int) -> float:
        """The weight that matches a low-rank term, for a matrix of spectral norm one."""
        return float(max(rows, columns) ** (self.p / 2 - 1))


# These two write their own __init__, since a default in the field would break any subclass
# that adds a field with none.
@dataclass(frozen=True, init=False)
class L23(Lp):
    """weight * sum |x|^(2/3), which is BFMN's sparse term.

    References:
        Li, Zhang, Xiao, Zhang and Sun, Unsupervised Learning for Salient Object Detection via
        Minimization of Bilinear Factor Matrix Norm, equations (20) to (22).
    """

    p: float = field(default=2 / 3, init=False, repr=False)

    def __init__(self, weight: float | Tensor = USUAL) -> None:
        super().__init__(weight, 2 / 3)


@dataclass(frozen=True, init=False)
class L12(Lp):
    """weight * sum |x|^(1/2).

    References:
        Xu, Chang, Xu and Zhang, L1/2 Regularization: A Thresholding Representation Theory and a
        Fast Solver, 2012.
    """

    p: float = field(default=1 / 2, init=False, repr=False)

    def __init__(self, weight: float | Tensor = USUAL) -> None:
        super().__init__(weight, 1 / 2)


@dataclass(frozen=True)
class MCP(Penalty):
    """The minimax concave penalty: sum weight |x| - x^2 / (2 gamma), up to |x| = gamma * weight.

    Beyond that knee it is flat, so large entries are not shrunk.

    Args:
        weight: what the term is multiplied by.
        gamma: sets the knee.

    References:
        Zhang, Nearly unbiased variable selection under minimax concave penalty, 2010.
    """

    gamma: float
    has_usual_weight = True

    def __post_init__(self) -> None:
        super().__post_init__()
        check_number("gamma", self.gamma, above=0)

    def value(self, x: Tensor) -> Tensor:
        """The term at x (B, m, n), weight included: (B,)."""
        size = x.abs().clamp_max(self.gamma * self.weight)
        return (size * (self.weight - size / (2 * self.gamma))).sum((-2, -1))

    def prox(self, x: Tensor, step: Tensor) -> Tensor:
        """Firm thresholding, which from step = gamma upwards is hard."""
        size = x.abs()
        convex = step < self.gamma
        firm = soft_threshold(x, self.weight * step) / torch.where(convex, 1 - step / self.gamma, 1)
        whole = size > self.weight * (self.gamma * step.clamp_min(self.gamma)).sqrt()
        return torch.where(whole, x, firm * convex)

    def step_that_cuts(self, size: Tensor) -> Tensor:
        """The least step at which an entry of this size, (B, 1, 1), becomes zero."""
        firm = size / self.weight
        return torch.maximum(firm, firm.square() / self.gamma)


@dataclass(frozen=True, kw_only=True)
class LogSum(L1):
    """weight * sum log(1 + |x| / epsilon), the limit of reweighting l1 by 1 / (|x| + epsilon).

    Args:
        weight: what the term is multiplied by.
        epsilon: the size from which an entry counts as large.

    References:
        Candes, Wakin and Boyd, Enhancing Sparsity by Reweighted l1 Minimization, 2008.
    """

    epsilon: float

    def __post_init__(self) -> None:
        super().__post_init__()
        check_number("epsilon", self.epsilon, above=0)

    def value(self, x: Tensor) -> Tensor:
        """The term at x (B, m, n), weight included: (B,)."""
        return self.weight * (x.abs() / self.epsilon).log1p().sum((-2, -1))

    def prox(self, x: Tensor, step: Tensor) -> Tensor:
        """The reweighting's fixed point, where it is better than zero."""
        size = x.relu() if self.nonnegative else x.abs()
        cut = self.weight * step
        root = ((size + self.epsilon).square() - 4 * cut).clamp_min(1e-30).sqrt()
        kept = ((size - self.epsilon + root) / 2).relu()
        better = kept * (size - kept / 2) > cut * (kept / self.epsilon).log1p()
        return torch.where(better, kept * x.sign(), 0)

    def step_that_cuts(self, size: Tensor) -> Tensor:
        """Zero must beat every y: step * weight = max_y y (size - y / 2) / log(1 + y / epsilon)."""
        kept = size * torch.linspace(1e-6, 1, 512, dtype=size.dtype, device=size.device)
        needed = kept * (size - kept / 2) / (kept / self.epsilon).log1p()
        return needed.amax(-1, keepdim=True) / self.weight
