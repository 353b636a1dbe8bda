"""What training does for the unrolled layers.

python -m benchmarks.unrolled
"""

import torch
from torch import Tensor, nn

from benchmarks.common import arguments, show
from benchmarks.timing import now
from lrtorch.nn import UnrolledAdmm, UnrolledGradient
from lrtorch.penalties import L1, Schatten


def planted(count: int, size: int, seed: int) -> tuple[Tensor, Tensor]:
    """Of rank 5, and the same with a tenth of its entries off by up to 10."""
    generator = torch.Generator().manual_seed(seed)
    left, right = torch.randn(2, count, size, 5, generator=generator)
    truth = left @ right.mT
    chance, size_of_error = torch.rand(2, *truth.shape, generator=generator)
    return truth, truth + (chance < 0.1) * (20 * size_of_error - 10)


def errors(layer: nn.Module, truth: Tensor, data: Tensor) -> Tensor:
    return (layer(data).low_rank - truth).norm(dim=(1, 2)) / truth.norm(dim=(1, 2))


def train(layer: nn.Module, steps: int) -> None:
    optimiser = torch.optim.Adam(layer.parameters())
    schedule = torch.optim.lr_scheduler.OneCycleLR(optimiser, 0.05, total_steps=steps)
    for seed in range(1, steps + 1):
        optimiser.zero_grad()
        errors(layer, *planted(4, 100, seed)).log().mean().backward()
        optimiser.step()
        schedule.step()


if __name__ == "__main__":
    steps = arguments(steps=150).steps
    rows = []
    for layer in (UnrolledGradient(5), UnrolledAdmm(Schatten(1.0, p=1), L1(0.1), by_shape=True)):
        unseen = {"100 x 100": planted(32, 100, 0), "300 x 300": planted(4, 300, 0)}
        with torch.no_grad():
            before = {name: errors(layer, *pair).mean() for name, pair in unseen.items()}
        start = now()
        train(layer, steps)
        row = {"layer": type(layer).__name__, "seconds of training": f"{now() - start:.0f}"}
        with torch.no_grad():
            for name, pair in unseen.items():
                row[name] = f"{before[name]:.1e} to {errors(layer, *pair).mean():.1e}"
        rows.append(row)
    show("The error after six steps, before and after training", rows)
