"""Where a planted low-rank matrix is recovered: its rank against the share corrupted.

python -m benchmarks.phase_diagram [output=docs/pictures/phase-diagram.png] [size=60] [trials=4]
"""

import warnings

import matplotlib.pyplot as plt
import torch

import lrtorch
from benchmarks.common import arguments, show

_SETTINGS = {
    "nuclear + l1": {},
    "schatten23 + l23": {"low_rank": "schatten23", "sparse": "l23"},
    "schatten12 + l12": {"low_rank": "schatten12", "sparse": "l12"},
    'method="gradient"': {"method": "gradient", "tol": None, "max_iter": 100},
}
_STEPS = torch.linspace(0.05, 0.5, 10)
_RECOVERED = 1e-2  # relative error


def planted(size: int, trials: int) -> tuple[torch.Tensor, torch.Tensor]:
    """Low-rank and sparse parts, each (share, rank, trial, size, size)."""
    generator = torch.Generator().manual_seed(0)
    shape = (len(_STEPS), len(_STEPS), trials, size, size)
    left, right, values = torch.randn(3, *shape, generator=generator)
    ranks = (_STEPS * size).round().view(-1, 1, 1, 1)
    low_rank = (left * (torch.arange(size) < ranks)) @ right / ranks.sqrt()
    corrupted = torch.rand(shape, generator=generator) < _STEPS.view(-1, 1, 1, 1, 1)
    return low_rank, corrupted * 3 * values.sign()


if __name__ == "__main__":
    args = arguments(output="docs/pictures/phase-diagram.png", size=60, trials=4, device="cpu")
    warnings.simplefilter("ignore", lrtorch.ConvergenceWarning)
    truth, outliers = (part.to(args.device) for part in planted(args.size, args.trials))
    figure, axes = plt.subplots(
        1, len(_SETTINGS), figsize=(11, 3), sharey=True, layout="constrained"
    )
    rows = []
    for axis, (name, settings) in zip(axes, _SETTINGS.items(), strict=True):
        found = lrtorch.decompose(truth + outliers, **{"tol": 1e-4} | settings)
        error = (found.low_rank - truth).norm(dim=(-2, -1)) / truth.norm(dim=(-2, -1))
        share = (error < _RECOVERED).float().mean(-1).cpu()
        mesh = axis.pcolormesh(_STEPS, _STEPS, share, vmin=0, vmax=1, cmap="Blues")
        axis.set(title=name, xlabel="rank / size")
        unwarned = (found.reliable & (error >= _RECOVERED)).float().mean()
        rows.append(
            {
                "terms": name,
                "recovered": f"{share.mean():.0%}",
                "failed unwarned": f"{unwarned:.1%}",
            }
        )
    axes[0].set_ylabel("share corrupted")
    figure.colorbar(mesh, label="share of trials recovered")
    figure.savefig(args.output, dpi=90)
    show("Of the whole diagram", rows)
