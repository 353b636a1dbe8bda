"""`moving_targets` beside the single-frame model and a temporal median.

python -m benchmarks.sequences [only=accuracy,harder,contrast]
"""

from collections import Counter, defaultdict
from typing import Any

import numpy as np
import torch
from PIL import Image
from torchvision.transforms.v2.functional import jpeg

import lrtorch
from benchmarks.common import arguments, data_folder, show
from benchmarks.timing import now
from lrtorch.infrared import InfraredMetrics
from lrtorch.infrared.temporal import mended
from lrtorch.io.centres import read_centres

_PEAKS = (2, 3, 4, 6, 9, 14, 20, 30, 45, 70, 100, 150)  # grey levels
_SPREAD = 0.8  # pixels, about that of the real targets


def load_sequence(name: str) -> tuple[torch.Tensor, list[Any]]:
    folder = data_folder() / "infrared-sequences"
    frames = np.stack([Image.open(path) for path in sorted((folder / "frames" / name).iterdir())])
    centres = read_centres(folder / "truth" / f"{name}.csv")
    return torch.from_numpy(frames)[:, None], [centres[n + 1] for n in range(len(frames))]


def planted(clip: torch.Tensor, paths: Any, peak: float) -> torch.Tensor:
    """With a Gaussian spot along each of the (k, T, 2) paths. NaN is out of sight."""
    x, y = torch.as_tensor(np.nan_to_num(paths, nan=-99), dtype=torch.float32)[..., None].unbind(2)
    down, across = (
        ((torch.arange(size) - at).square() / (-2 * _SPREAD**2)).exp()
        for size, at in zip(clip.shape[2:], (y, x), strict=True)
    )
    return clip + peak * torch.einsum("kty,ktx->tyx", down, across)[:, None]


def numbers_along(detections: list[Any], path: Any) -> list[int]:
    """The track within 4 pixels of each place, or 0."""
    numbers = []
    for found, place in zip(detections, path, strict=True):
        apart = np.hypot(*(found.centroid.numpy() - place).T)
        near = len(apart) and apart.min() <= 4
        numbers.append(int(getattr(found, "track", np.ones(999))[apart.argmin()]) if near else 0)
    return numbers


def _models() -> dict[str, Any]:
    ours, single = (lrtorch.create_model(name) for name in ("moving_targets", "rs12nipi_fast"))
    median = lrtorch.create_model("moving_targets", temporal={"background": "median"})
    return {
        "moving_targets": lambda clip: ours.predict(clip).detections,
        "with a temporal median": lambda clip: median.predict(clip).detections,
        "rs12nipi_fast": lambda clip: [
            x for b in clip.split(16) for x in single.predict(b).detections
        ],
    }


def _sequences() -> list[tuple[torch.Tensor, list[Any]]]:
    folders = sorted((data_folder() / "infrared-sequences/frames").iterdir())
    return [load_sequence(folder.name) for folder in folders]


def accuracy() -> None:
    rows, sequences = [], _sequences()
    for name, detect in _models().items():
        metrics, kept, spent = InfraredMetrics(), [], []
        for clip, truths in sequences:
            start, found = now(), detect(clip)
            spent.append(1e3 * (now() - start) / len(clip))
            for each, truth in zip(found, truths, strict=True):
                metrics.add(InfraredMetrics.measure_centres(each.centroid, truth))
            counts = Counter(filter(None, numbers_along(found, [x[0] for x in truths])))
            kept.append(max(counts.values(), default=0) / len(clip))
        least = min(kept) if hasattr(found[0], "track") else ""
        rows.append(
            {
                "model": name,
                **metrics.compute(),
                "least share with one number": least,
                "ms a frame": f"{np.median(spent):.1f}",
            }
        )
    show("Infrared sequences", rows)


def harder_copies(clip: torch.Tensor, truths: list[Any]) -> dict[str, tuple[torch.Tensor, Any]]:
    """With noise of 4 grey levels, shaken by up to 6 pixels, compressed, and with all three.

    A real sensor's defects do not shake with the scene, so they are mended first.
    """
    defects = lrtorch.create_model("moving_targets").predict(clip).defects
    clip = mended(clip[:, 0].float(), defects)[:, None].round().byte()
    generator = torch.Generator().manual_seed(0)
    noise = 4 * torch.randn(clip.shape, generator=generator)
    corners = torch.randint(13, (len(clip), 2), generator=generator).tolist()
    height, width = (side - 12 for side in clip.shape[2:])
    moved = [np.subtract(truth, corner) for truth, corner in zip(truths, corners, strict=True)]

    def shaken(frames: torch.Tensor) -> torch.Tensor:
        pairs = zip(frames, corners, strict=True)
        return torch.stack([frame[:, y : y + height, x : x + width] for frame, (x, y) in pairs])

    noisy = (clip + noise).clamp(0, 255).round().byte()
    return {
        "noise": (noisy, truths),
        "shake": (shaken(clip), moved),
        "JPEG 40": (jpeg(clip, 40), truths),
        "all three": (jpeg(shaken(noisy), 40), moved),
    }


def harder() -> None:
    model, metrics = lrtorch.create_model("moving_targets"), defaultdict(InfraredMetrics)
    for sequence in _sequences():
        for name, (clip, truths) in harder_copies(*sequence).items():
            for found, truth in zip(model.predict(clip).detections, truths, strict=True):
                metrics[name].add(InfraredMetrics.measure_centres(found.centroid, truth))
    show("Harder copies", [{"with": name, **each.compute()} for name, each in metrics.items()])


def contrast() -> None:
    """Four targets cross each of the real clips, at about a pixel a frame."""
    rng, time, cases, rows = np.random.default_rng(0), np.arange(48)[:, None], [], []
    for clip, _ in _sequences():
        turns = rng.uniform(0, 2 * np.pi, (4, 1, 1))
        course = 1.2 * np.concatenate([np.cos(turns), np.sin(turns)], 2)
        cases.append((clip[:48], rng.uniform(64, 192, (4, 1, 2)) + course * time))
    for name, detect in _models().items():
        shares = [0.0]
        for peak in _PEAKS:
            results = ((detect(planted(clip, paths, peak)), paths) for clip, paths in cases)
            hits = [numbers_along(found, path) for found, paths in results for path in paths]
            shares.append(np.mean(np.array(hits) > 0))
            if shares[-1] >= 0.5:
                break
        half = np.interp(0.5, shares[-2:], (0, *_PEAKS)[len(shares) - 2 : len(shares)])
        rows.append(
            {
                "model": name,
                "peak at which half are found": f"{half:.0f}"
                if shares[-1] >= 0.5
                else f"over {peak}",
            }
        )
    show("Planted targets, in grey levels", rows)


if __name__ == "__main__":
    for wanted in arguments(only="accuracy,harder,contrast").only.split(","):
        {"accuracy": accuracy, "harder": harder, "contrast": contrast}[wanted]()
