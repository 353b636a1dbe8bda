"""`foreground` beside OpenCV's subtractors, and the methods of `decompose` on the same clips.

python -m benchmarks.clips [only=accuracy,methods,speed,large]
"""

import warnings
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import av
import cv2
import numpy as np
import torch
import torch.nn.functional as F
from PIL import Image

import lrtorch
from benchmarks.common import arguments, data_folder, show
from benchmarks.timing import alternating, command, now
from lrtorch.foreground import ForegroundMetrics
from lrtorch.io.masks import MaskReader, within_scored_part
from lrtorch.io.source import Source

_SETS = "video", "hard-video"


def load_clip(name: str) -> tuple[Any, dict[int, Any]]:
    """Its frames (T, H, W, 3), and its truths by their frames' numbers from 0."""
    folder = next(data_folder().glob(f"*video/{name}"))
    if (folder / "input.mp4").exists():
        with av.open(str(folder / "input.mp4")) as container:
            frames = np.stack([x.to_ndarray(format="rgb24") for x in container.decode(video=0)])
    else:
        frames = np.stack([Image.open(x).convert("RGB") for x in sorted(folder.glob("input/*"))])
    truths = sorted(folder.glob("groundtruth/*"))
    sources = {int(path.stem[2:]) - 1: Source(path.stem, path) for path in truths}
    reader = MaskReader(codes=True)
    return frames, {at: within_scored_part(reader.read(x), x) for at, x in sources.items()}


def f_measure(masks: Any, truths: dict[int, Any]) -> float:
    metrics = ForegroundMetrics()
    for frame, truth in truths.items():
        metrics.update(masks[frame], truth)
    return metrics.compute()["f"]


def clip_names() -> list[str]:
    return [x.name for each in _SETS for x in sorted((data_folder() / each).iterdir())]


def as_clip(frames: Any) -> torch.Tensor:
    return torch.from_numpy(frames).permute(0, 3, 1, 2).contiguous()


def streamed(model: Any, clip: torch.Tensor) -> torch.Tensor:
    stream = model.stream()
    return torch.cat([*(stream.push(some).mask for some in clip.split(24)), stream.flush().mask])


def scores(model: Any, name: str, also_streamed: bool) -> dict[str, float]:
    frames, truths = load_clip(name)
    clip = as_clip(frames)
    found = {"whole": f_measure(model.predict(clip).mask, truths)}
    if also_streamed:
        found["streamed"] = f_measure(streamed(model, clip), truths)
    return found


def show_by_clip(found: dict[str, dict[str, float]]) -> None:
    for each in _SETS:
        names = sorted(x.name for x in (data_folder() / each).iterdir())
        rows = [{"clip": name} | found[name] for name in names]
        means = {key: float(np.mean([row[key] for row in rows])) for key in found[names[0]]}
        show(f"F on {each}", [*rows, {"clip": "mean"} | means])


def _plain_rule(frames: Any, numbers: Any) -> dict[int, Any]:
    """A temporal median, a cut at 30 levels in any channel, and a 5-pixel median filter."""
    median = np.median(frames[:: 1 + len(frames) // 200], 0).astype(np.uint8)
    differs = {at: cv2.absdiff(frames[at], median).max(2) > 30 for at in numbers}
    return {at: cv2.medianBlur(mask.astype(np.uint8), 5) for at, mask in differs.items()}


def _cleaned(mask: Any) -> Any:
    """Ours are smoothed and then closed; a median is the nearest thing to the first for a mask."""
    moving = cv2.medianBlur((mask > 200).astype(np.uint8), 5)  # shadows are 127
    return cv2.morphologyEx(moving, cv2.MORPH_CLOSE, np.ones((5, 5), np.uint8))


def accuracy() -> None:
    """The built-in head has seen every clip, so its figures come from `recipes.foreground`."""
    model = lrtorch.create_model("foreground", head=None)
    found = {}
    for name in clip_names():
        frames, truths = load_clip(name)
        subtractor = cv2.createBackgroundSubtractorMOG2()
        mog2 = [subtractor.apply(frame) for frame in frames]
        found[name] = {
            "head=none": f_measure(model.predict(as_clip(frames)).mask, truths),
            "plain rule": f_measure(_plain_rule(frames, truths), truths),
            "MOG2": f_measure({at: _cleaned(mog2[at]) for at in truths}, truths),
        }
    show_by_clip(found)


def _background(clip: torch.Tensor, settings: dict[str, Any] | None) -> tuple[torch.Tensor, bool]:
    """L, or with no settings the temporal median; and whether that gave a warning."""
    if settings is None:
        return clip.median(0).values, False
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        parts = lrtorch.decompose(clip, dim=(0, (1, 2, 3)), **settings)
    return parts.low_rank, bool(caught)


def methods() -> None:
    """On 48 labelled frames of each ordinary clip, at half size. X - L is cut at 30 levels."""
    ways: dict[str, dict[str, Any] | None] = {
        "admm": {},
        "gradient": {"method": "gradient"},
        "auto": {"method": "auto"},
        "noise": {"noise": "auto"},
        "rank=1, sparsity=0.1": {"rank": 1, "sparsity": 0.1},
        "temporal median": None,
    }
    found: dict[str, list[tuple[float, bool, float]]] = {way: [] for way in ways}
    for folder in sorted((data_folder() / "video").iterdir()):
        frames, truths = load_clip(folder.name)
        numbers = np.array(sorted(truths))[np.linspace(0, len(truths) - 1, 48).astype(int)]
        clip = F.avg_pool2d(as_clip(frames[numbers]).float(), 2)
        for way, settings in ways.items():
            began = now()
            background, warned = _background(clip, settings)
            taken = now() - began
            apart = (clip - background).abs().amax(1, keepdim=True)
            masks = F.interpolate(apart, frames.shape[1:3], mode="bilinear")[:, 0] > 30
            f = f_measure(masks, {at: truths[number] for at, number in enumerate(numbers)})
            found[way].append((f, warned, taken))
    columns = "F", "share that warned", "seconds"
    means = {way: dict(zip(columns, np.mean(x, 0), strict=True)) for way, x in found.items()}
    show("The mean over the clips", [{"method": way} | row for way, row in means.items()])


def speed() -> None:
    model = lrtorch.create_model("foreground")
    rows = []
    for name in ("highway", "traffic"):
        frames = load_clip(name)[0][:960]
        clip = as_clip(frames)

        def mog2(frames: Any = frames) -> None:
            subtractor = cv2.createBackgroundSubtractorMOG2()
            for frame in frames:
                subtractor.apply(frame)

        ours = partial(model.predict, clip), partial(streamed, model, clip)
        whole, in_a_stream, peer = alternating(*ours, peer=mog2, rounds=3)
        ratios = {"whole": f"{whole / peer:.1f}", "streamed": f"{in_a_stream / peer:.1f}"}
        rows.append({"clip": name, "MOG2's ms": f"{1e3 * peer / len(frames):.1f}"} | ratios)
    show("Time a frame at 320 x 240, over MOG2's", rows)


def encode(path: Path, frames: Any, size: tuple[int, int]) -> None:
    with av.open(str(path), "w") as container:
        stream = container.add_stream("h264", 30, {"preset": "ultrafast", "crf": "20"})
        stream.width, stream.height = size
        for frame in frames:
            container.mux(stream.encode(av.VideoFrame.from_ndarray(frame, format="rgb24")))
        container.mux(stream.encode())


def large() -> None:
    frames, rows = load_clip("highway")[0], []
    for count in (96, 960):
        with TemporaryDirectory() as folder:
            encode(Path(folder, "a.mp4"), frames[500 : 500 + count], (1920, 1080))
            words = "model=foreground", f"input={folder}/a.mp4", f"output={folder}/out"
            taken, peak, status = command("-m", "lrtorch", *words)
        rows.append(
            {
                "frames": count,
                "a second": f"{count / taken:.1f}",
                "peak GB": f"{peak:.2f}",
                "exit status": status,
            }
        )
    show("The whole command at 1080p", rows)


if __name__ == "__main__":
    tables = {part.__name__: part for part in (accuracy, methods, speed, large)}
    for wanted in arguments(only=",".join(tables)).only.split(","):
        tables[wanted]()
