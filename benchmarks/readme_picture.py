"""Draws docs/tasks.jpg from scikit-image's sample photographs."""

import matplotlib.pyplot as plt
from skimage import data
from skimage.segmentation import mark_boundaries

import lrtorch
from lrtorch.app.commands.demo import synthetic_frame
from lrtorch.app.execution.pipeline import as_tensor

if __name__ == "__main__":
    photo, scene = data.camera(), data.coffee()
    frame, _ = synthetic_frame([(28, 225), (75, 290), (55, 30)])
    figure, axes = plt.subplots(
        2, 3, figsize=(9, 5.4), width_ratios=(1, 1, 1.5), layout="constrained"
    )
    titles = ("Salient objects (dino)", "Infrared targets (synthetic)", "Segmentation (pfe_ucm)")
    saliency = lrtorch.create_model("dino")(as_tensor(photo))[0]
    found = lrtorch.create_model("rs12nipi_fast").predict(as_tensor(frame)).detections
    labels = lrtorch.create_model("pfe_ucm").predict(as_tensor(scene)).labels[0].numpy()
    pictures = photo, frame, scene, saliency, frame, mark_boundaries(scene, labels, mode="thick")
    for axis, picture in zip(axes.flat, pictures, strict=True):
        axis.imshow(picture, cmap="gray")
        axis.set_axis_off()
    for axis, title in zip(axes[0], titles, strict=True):
        axis.set_title(title)
    axes[1, 1].plot(*found.centroid.T, "s", color="red", fillstyle="none", markersize=14)
    figure.savefig("docs/tasks.jpg", dpi=100)
