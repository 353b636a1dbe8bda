"""Draws docs/tasks.jpg, from scikit-image's sample photographs and a planted table."""

from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import torch
from skimage import data
from skimage.segmentation import mark_boundaries

import lrtorch
from lrtorch.app.tasks.base import as_tensor
from lrtorch.app.tasks.drawing import cut_out, for_display, tinted
from lrtorch.app.tasks.foreground import demo_clip
from lrtorch.app.tasks.infrared import synthetic_frame

if __name__ == "__main__":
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
    figure, axes = plt.subplots(2, 5, figsize=(11, 4.7), layout="constrained")
    for column, (title, pictures) in zip(axes.T, pairs.items(), strict=True):
        column[0].set_title(title)
        style = {"vmin": -1.2, "vmax": 2.5} if title.startswith("Tables") else {"cmap": "gray"}
        for axis, picture in zip(column, pictures, strict=True):
            axis.imshow(picture, **style)
            axis.set_axis_off()
    found = predict("rs12nipi_fast", as_tensor(frame)).detections
    axes[1, 2].plot(*found.centroid.T, "o", color="red", fillstyle="none", markersize=13)
    figure.savefig("docs/tasks.jpg", dpi=100)
