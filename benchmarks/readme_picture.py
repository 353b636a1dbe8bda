"""Draws docs/pictures/: X = L + S on CDnet's highway, and each task on a sample or a planted input.

python -m benchmarks.readme_picture
"""

from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import torch
from skimage import data
from skimage.segmentation import mark_boundaries

import lrtorch
from benchmarks.clips import as_clip, load_clip
from lrtorch.app.tasks.drawing import cut_out, for_display, tinted
from lrtorch.io.pixels import as_tensor
from lrtorch.io.samples import demo_clip, synthetic_frame


def draw_decomposition() -> None:
    clip = as_clip(load_clip("highway")[0][600::20]) / 255
    parts = lrtorch.decompose(clip, dim=(0, (1, 2, 3)))
    panels = {
        "X, a frame": clip,
        "= L, the low-rank part": parts.low_rank,
        "+ S, the sparse part (its size)": parts.sparse.abs(),
    }
    figure, axes = plt.subplots(1, 3, figsize=(9, 2.6), layout="constrained")
    for axis, (title, frames) in zip(axes, panels.items(), strict=True):
        axis.imshow(frames[14].permute(1, 2, 0).clamp(0, 1))
        axis.set_title(title)
        axis.set_axis_off()
    figure.savefig("docs/pictures/decompose.jpg", dpi=100)


def draw_tasks() -> None:
    photo, scene = for_display(data.camera()[..., None]), data.coffee()[:, 100:500]
    frame, clip = synthetic_frame([(28, 225), (75, 290), (55, 30)])[0], demo_clip()[0][:, :, 40:280]
    rng, times = np.random.default_rng(0), np.linspace(0, 9, 48)[:, None]
    table = np.sin(times + np.linspace(0, 5, 48)) + rng.normal(0, 0.1, (48, 48))
    table += 3 * (rng.random(table.shape) < 0.04)
    seen = np.ma.masked_array(table, rng.random(table.shape) < 0.1)

    def predict(name: str, images: torch.Tensor) -> Any:
        return lrtorch.create_model(name).predict(images)

    moving = predict("foreground", torch.from_numpy(clip).permute(0, 3, 1, 2)).mask[30, 0]
    labels = predict("pfe_dino", as_tensor(scene)).labels[0].numpy()
    pairs = {
        "Salient objects": (
            photo,
            cut_out(photo, predict("dino", as_tensor(photo)).mask[0].numpy()),
        ),
        "Regions": (scene, mark_boundaries(scene, labels, mode="thick")),
        "Infrared (synthetic)": (frame, frame),
        "Clips (synthetic)": (clip[30], tinted(clip[30], moving.numpy() * np.uint8(255))),
        "Tables (planted)": (seen, lrtorch.decompose(seen, noise="auto").low_rank),
    }
    found = predict("small_targets", as_tensor(frame)).detections

    def draw(axes: Any, title: str) -> None:
        style = {"vmin": -1.2, "vmax": 2.5} if title.startswith("Tables") else {"cmap": "gray"}
        for axis, picture in zip(axes, pairs[title], strict=True):
            axis.imshow(picture, **style)
            axis.set_axis_off()
        if title.startswith("Infrared"):
            axes[1].plot(*found.centroid.T, "o", color="red", fillstyle="none", markersize=13)

    overview, columns = plt.subplots(2, 5, figsize=(11, 4.7), layout="constrained")
    names = "objects", "regions", "infrared", "clips", "tables"
    for column, title, name in zip(columns.T, pairs, names, strict=True):
        column[0].set_title(title)
        draw(column, title)
        figure, row = plt.subplots(1, 2, figsize=(6, 3), layout="constrained")
        draw(row, title)
        figure.savefig(f"docs/pictures/{name}.jpg", dpi=100)
    overview.savefig("docs/pictures/tasks.jpg", dpi=100)


if __name__ == "__main__":
    draw_decomposition()
    draw_tasks()
