"""`foreground` beside OpenCV's subtractors.

python -m benchmarks.clips [only=accuracy,large]
"""

from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import av
import cv2
import numpy as np
import torch
from PIL import Image

import lrtorch
from benchmarks.common import arguments, data_folder, show
from benchmarks.timing import command, now
from lrtorch.app.inputs.source import Source
from lrtorch.app.tasks.foreground import TASK
from lrtorch.foreground import ForegroundMetrics


def load_clip(name: str) -> tuple[Any, dict[int, Any]]:
    folder = data_folder() / "video" / name
    frames = np.stack([Image.open(path).convert("RGB") for path in sorted(folder.glob("input/*"))])
    truths = sorted(folder.glob("groundtruth/*"))
    return frames, {int(p.stem[2:]) - 1: TASK.read_truth(Source(p.stem, p), np.inf) for p in truths}


def f_measure(masks: Any, truths: dict[int, Any]) -> float:
    metrics = ForegroundMetrics()
    for frame, truth in truths.items():
        metrics.update(masks[frame], truth)
    return metrics.compute()["f"]


def _streamed(clip: torch.Tensor) -> torch.Tensor:
    stream = lrtorch.create_model("foreground").stream()
    return torch.cat([*(stream.push(some).mask for some in clip.split(24)), stream.flush().mask])


def _cleaned(mask: Any) -> Any:
    """Ours are smoothed and then closed; a median is the nearest thing to the first for a mask."""
    moving = cv2.medianBlur((mask > 200).astype(np.uint8), 5)  # shadows are 127
    return cv2.morphologyEx(moving, cv2.MORPH_CLOSE, np.ones((5, 5), np.uint8))


def accuracy() -> None:
    ours = {
        "foreground": lambda x: lrtorch.create_model("foreground").predict(x).mask,
        "with a median for its background": lambda x: (
            lrtorch.create_model("foreground", low_rank=None).predict(x).mask
        ),
        "streaming": _streamed,
    }
    peers = {"MOG2": cv2.createBackgroundSubtractorMOG2, "KNN": cv2.createBackgroundSubtractorKNN}
    peers["GSOC"] = cv2.bgsegm.createBackgroundSubtractorGSOC
    rows: dict[str, dict[str, float]] = {name: {} for name in (*ours, *peers)}
    spent, count = dict.fromkeys(rows, 0.0), 0
    for folder in sorted((data_folder() / "video").iterdir()):
        frames, truths = load_clip(folder.name)
        clip, timed = (
            torch.from_numpy(frames).permute(0, 3, 1, 2).contiguous(),
            frames.shape[1:3] == (240, 320),
        )
        count += len(frames) * timed
        for name, row in rows.items():
            start = now()
            masks = ours[name](clip) if name in ours else list(map(peers[name]().apply, frames))
            spent[name] += (now() - start) * timed
            masks = masks if name in ours else {at: _cleaned(masks[at]) for at in truths}
            row[folder.name] = f_measure(masks, truths)
    table = [
        {
            "F": name,
            **row,
            "mean": np.mean([*row.values()]),
            "ms a frame": f"{1e3 * spent[name] / count:.2f}",
        }
        for name, row in rows.items()
    ]
    show("Clips. Times are of those at 320 x 240, and leave out the peers' clean-up", table)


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
    for wanted in arguments(only="accuracy,large").only.split(","):
        {"accuracy": accuracy, "large": large}[wanted]()
