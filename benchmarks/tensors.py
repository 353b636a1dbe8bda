"""Budgets on a network's weights, and three-way terms on pictures and planted tensors.

python -m benchmarks.tensors [only=budgets,pictures,unfoldings] [pictures=20]
"""

import math
import warnings
from functools import partial
from typing import Any

import numpy as np
import torch
from scipy import ndimage
from tensorly.decomposition import robust_pca
from torch import Tensor

import lrtorch
from benchmarks.common import arguments, load, show
from benchmarks.timing import alternating, now
from lrtorch.io.tables import Row

RANK, SPARSITY = 32, 0.1


def _largest(x: Tensor) -> Tensor:
    places = x.abs().flatten().topk(int(SPARSITY * x.numel()), sorted=False).indices
    return torch.zeros_like(x).put_(places, x.take(places))


def _godec(weight: Tensor, steps: int = 20) -> Tensor:
    """L + S after so many steps, each with a full SVD."""
    sparse = torch.zeros_like(weight)
    for _ in range(steps):
        left, values, right = torch.linalg.svd(weight - sparse, full_matrices=False)
        low_rank = left[:, :RANK] * values[:RANK] @ right[:RANK]
        sparse = _largest(weight - low_rank)
    return low_rank + sparse


def _within_budgets(weight: Tensor) -> Tensor:
    parts = lrtorch.decompose(weight, rank=RANK, sparsity=SPARSITY)
    return parts.low_rank + parts.sparse


def _error(found: Any, truth: Any) -> float:
    return float(np.linalg.norm(found - truth) / np.linalg.norm(truth))


def _each(solve: Any, problems: list[Any]) -> list[Any]:
    return [solve(problem) for problem in problems]


def budgets() -> list[Row]:
    """Every seventh of the 72 weights was used to choose the cooling, and is left out."""
    from transformers import AutoModel

    layers = AutoModel.from_pretrained("facebook/dinov2-small").modules()
    weights = [layer.weight.detach() for layer in layers if isinstance(layer, torch.nn.Linear)]
    weights = [weight for at, weight in enumerate(weights) if at % 7]
    rows = []
    for shape in sorted({weight.shape for weight in weights}):
        some = [weight for weight in weights if weight.shape == shape]
        ours, peer, one_step = (
            np.array([_error(solve(weight), weight) for weight in some])
            for solve in (_within_budgets, _godec, partial(_godec, steps=1))
        )
        our_time, peer_time = alternating(
            partial(_each, _within_budgets, some), peer=partial(_each, _godec, some), rounds=3
        )
        rows.append(
            {
                "weights": f"{len(some)} of {shape[0]} x {shape[1]}",
                "error": ours.mean(),
                "20 full SVDs": peer.mean(),
                "one SVD": one_step.mean(),
                "worst ratio of errors": (ours / peer).max(),
                "ms each": 1000 * our_time / len(some),
                "times as fast": peer_time / our_time,
            }
        )
    return rows


def _low_rank(picture: Tensor, **settings: Any) -> Tensor:
    return lrtorch.decompose(picture, **settings).low_rank


def _median(picture: Tensor) -> Tensor:
    return torch.from_numpy(ndimage.median_filter(picture.numpy(), (1, 3, 3)))


def pictures(count: int) -> list[Row]:
    """A tenth of the pixels get a random colour. Settings saw only BSDS500's training half."""
    as_tensor = partial(_low_rank, dim=(1, 2, 0))
    menders = {
        "each channel alone": _low_rank,
        "tubal": partial(as_tensor, low_rank="tubal"),
        "tubal_schatten23, with l23": partial(as_tensor, low_rank="tubal_schatten23", sparse="l23"),
        "unfoldings": partial(as_tensor, low_rank="unfoldings"),
        "a 3 x 3 median": _median,
    }
    generator = torch.Generator().manual_seed(0)
    truths = [picture / 255 for picture in load("bsds", count)[0]]
    spoilt = []
    for truth in truths:
        is_spoilt = torch.rand(truth.shape[1:], generator=generator) < 0.1
        spoilt.append(torch.where(is_spoilt, torch.rand(truth.shape, generator=generator), truth))
    rows = []
    control = None
    for name, mend in menders.items():
        start = now()
        mended = torch.stack([x.clamp(0, 1).flatten() for x in _each(mend, spoilt)])
        spent = now() - start
        errors = mended - torch.stack([truth.flatten() for truth in truths])
        psnr = -10 * errors.square().mean(1).log10()
        control = psnr if control is None else control
        rows.append(
            {
                "method": name,
                "PSNR": float(psnr.mean()),
                "gain": float((psnr - control).mean()),
                "least gain": float((psnr - control).min()),
                "seconds each": spent / len(truths),
            }
        )
    return rows


def _planted(shape: tuple[int, ...], rank: int) -> np.ndarray:
    rng = np.random.default_rng(0)
    factors = [rng.normal(size=(size, rank)) for size in shape]
    tensor = np.einsum("abc,ia,jb,kc->ijk", rng.normal(size=(rank,) * 3), *factors, optimize=True)
    return tensor / tensor.std()


def _unfoldings_against_tensorly(name: str, truth: np.ndarray, size: float, seen: float) -> Row:
    """tensorly gets our weights, and stops at our relative tolerance. Both work in float32."""
    rng = np.random.default_rng(1)
    outliers = (rng.random(truth.shape) < 0.1) * rng.uniform(-size, size, truth.shape)
    mask = None if seen == 1 else rng.random(truth.shape) < seen
    data = ((truth + outliers) * (1 if mask is None else mask)).astype(np.float32)
    own = [max(side, math.prod(data.shape) / side) ** -0.5 for side in data.shape]

    def ours() -> Any:
        return lrtorch.decompose(data, dim=(0, 1, 2), low_rank="unfoldings", mask=mask).low_rank

    def peer() -> Any:
        weights = {"reg_E": 1.5 * sum(own) / seen, "reg_J": 1.0}
        tol = 1e-6 * np.linalg.norm(data)
        return robust_pca(data, mask, tol=tol, n_iter_max=500, verbose=0, **weights)[0]

    our_time, peer_time = alternating(ours, peer=peer, rounds=3)
    at_defaults = robust_pca(data, mask, verbose=0)[0]
    return {
        "tensor": name,
        "error": f"{_error(ours(), truth):.3g}",
        "tensorly": f"{_error(peer(), truth):.3g}",
        "at its defaults": f"{_error(at_defaults, truth):.3g}",
        "seconds": our_time,
        "times as fast": peer_time / our_time,
    }


def unfoldings() -> list[Row]:
    photograph = (load("bsds", 1)[0][0] / 255).permute(1, 2, 0).numpy()
    cases = [
        ("30 x 30 x 30, of rank 3", _planted((30, 30, 30), 3), 8, 1),
        ("60 x 60 x 60, of rank 5", _planted((60, 60, 60), 5), 8, 1),
        ("the same, with 30% gaps", _planted((60, 60, 60), 5), 8, 0.7),
        ("100 x 80 x 20, of rank 5", _planted((100, 80, 20), 5), 8, 1),
        ("a photograph", photograph, 1, 1),
    ]
    return [_unfoldings_against_tensorly(*case) for case in cases]


def main() -> None:
    given = arguments(only="budgets,pictures,unfoldings", pictures=20)
    warnings.filterwarnings("ignore", "no low rank was found")
    tables = {
        "budgets": budgets,
        "pictures": partial(pictures, given.pictures),
        "unfoldings": unfoldings,
    }
    for name in given.only.split(","):
        show(name, tables[name]())


if __name__ == "__main__":
    main()
