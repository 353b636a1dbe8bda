"""Rebuilds the accuracy tables of docs/results.md.

python -m benchmarks.accuracy [only=saliency,dino,infrared,segmentation] [count=N] [device=cuda]
"""

from collections.abc import Iterator
from typing import Any

import numpy as np
import torch
from skimage.segmentation import felzenszwalb

import lrtorch
from benchmarks.common import arguments, in_batches, load, show
from lrtorch.app.outputs.tables import Row
from lrtorch.app.tasks.base import as_bytes
from lrtorch.infrared import InfraredMetrics
from lrtorch.saliency import Head, SaliencyMetrics
from lrtorch.segmentation import SegmentationMetrics

# WF / OR / AUC / MAE on all 1,000 images of ECSSD, as each model's paper prints them.
_PAPERS = {
    "bfmn": ".527 / .542 / .820 / .187",
    "dnn_emr": ".544 / .563 / .819 / .175",
    "group_s1": ".542 / .563 / .813 / .174",
    "group_s23": ".542 / .562 / .813 / .173",
    "group_s12": ".540 / .554 / .820 / .179",
    "smd": ".539 / .561 / .812 / .173",
}
_SALIENCY = ("wf", "or", "auc", "mae", "iou")


def _create(spec: str, device: str) -> Any:
    """A spec is a model's name, and then any choices such as solver=none."""
    name, *choices = spec.split()
    return lrtorch.create_model(name, **dict(c.split("=") for c in choices)).to(device)


def _pick(metrics: Any, names: tuple[str, ...]) -> Row:
    scores = metrics.compute()
    return {name: scores[name] for name in names if name in scores}


def _saliency_row(spec: str, measured: list[Any]) -> Row:
    metrics = SaliencyMetrics()
    for sums in measured:
        metrics.add(sums)
    return {"model": spec, **_pick(metrics, _SALIENCY)}


def _measure(result: Any, truths: list[Any]) -> Iterator[Any]:
    for soft, truth, trust in zip(result.map, truths, result.confidence.tolist(), strict=True):
        yield SaliencyMetrics.measure(as_bytes(soft), truth) | {"confidence": trust}


def _show_confidence(spec: str, measured: list[Any]) -> None:
    rows = []
    for cut in (0.0, 0.2, 0.4, 0.6, 0.8):
        if kept := [sums["iou"] for sums in measured if sums["confidence"] >= cut]:
            rows.append({"confidence from": f"{cut}", "kept": len(kept), "iou": np.mean(kept)})
    show(f"{spec}: the images kept at each cut-off", rows)


def saliency(count: int | None, device: str) -> None:
    images, truths = load("ecssd", count)
    ablations = ["solver=none", "prior=none", "refinement=none", "refinement=mean_field"]
    ablations += ["refinement=none solver=none", "prior=none solver=none"]
    rows = []
    for spec in [*_PAPERS, "dnn_mr", "rpca", *(f"bfmn {choice}" for choice in ablations)]:
        model, measured = _create(spec, device), []
        for some, true in zip(in_batches(images), in_batches(truths), strict=True):
            measured += _measure(model.predict(some), true)
        rows.append(_saliency_row(spec, measured) | {"paper": _PAPERS.get(spec, "")})
        if spec == "bfmn":
            _show_confidence(spec, measured)
    show(f"Saliency on {len(images)} images", rows)


def dino(count: int | None, device: str) -> None:
    images, truths = load("ecssd", count)
    model, seen = _create("dino", device), {}
    backbone = model.features.maps

    def remembered(rgb: torch.Tensor) -> Any:
        """The backbone takes most of the time, and every variant would repeat it."""
        key = hash(rgb.cpu().numpy().tobytes())
        if key not in seen:
            seen[key] = backbone(rgb)
        return seen[key]

    model.features.maps = remembered  # type: ignore[method-assign]

    def run(some: Any, places: range) -> list[Any]:
        return [s for i in places for s in _measure(some.predict([images[i]]), [truths[i]])]

    every, fitting, held_out = (range(a, len(images), b) for a, b in ((0, 1), (0, 2), (1, 2)))
    measured = run(model, every)
    _show_confidence("dino", measured)
    rows = [_saliency_row("dino", measured)]
    others = ("dino solver=none", "bfmn features=dino", "bfmn features=dino prior=semantic")
    for spec in others:
        variant = _create(spec, device)
        variant.features = model.features
        rows.append(_saliency_row(spec, run(variant, every)))
    rows.append(_saliency_row("dino, on the held-out half", measured[1::2]))
    model.head = Head.fit(model.pseudo_labels([images[i]]) for i in fitting)
    rows.append(_saliency_row("with a head fitted on the other half", run(model, held_out)))
    show(f"DINOv2 features on {len(images)} images", rows)


def infrared(count: int | None, device: str) -> None:
    (frames, truths), (empty, _) = load("sirst", count), load("empty", count)
    specs = ["rs12nipi_fast", "tophat detector=verified", "rs12nipi detector=paper"]
    rivals = ("rs12nipi", "s12nipi", "rewipi", "nipps", "ript", "ipi", "tophat")
    rows = []
    for spec in [*specs, *(f"{name} detector=threshold" for name in rivals)]:
        model, metrics = _create(spec, device), InfraredMetrics()
        for frame, truth in zip(frames, truths, strict=True):
            result = model.predict(frame)
            metrics.update(result.mask, truth, as_bytes(result.map), frame.float().mean(0))
        names = ("niou", "iou", "pd", "fa", "fa_per_million", "scr_gain", "bsf")
        false = np.mean([len(model.predict(frame).detections.score) for frame in empty])
        rows.append({"model": spec, **_pick(metrics, names), "fa in empty frames": false})
    show(f"Infrared on {len(frames)} frames, and {len(empty)} with no target", rows)


def segmentation(count: int | None, device: str) -> None:
    images, truths = load("bsds", count)
    plain = lrtorch.create_model("pfe_ucm", solver=None, hierarchy={"embedding": 0.0})
    models = {name: _create(name, device) for name in ("pfe", "wsc", "pfe_ucm")}
    models["pfe_ucm with no embedding"] = plain.to(device)
    rows = []
    for name, model in [*models.items(), ("Felzenszwalb", None)]:
        metrics = SegmentationMetrics()
        for image, truth in zip(images, truths, strict=True):
            if model is None:
                metrics.update(felzenszwalb(image.permute(1, 2, 0).numpy(), 300, 1.5, 200), truth)
            else:
                result = model.predict(image)
                metrics.update(result.labels, truth, result.cuts)
        scores = metrics.compute()
        for scheme in ("", "_fixed", "_dynamic", "_ods", "_ois"):
            names = [
                key for key in ("covering", "pri", "vi", "boundary_f") if key + scheme in scores
            ]
            if names:
                cut = {"model": name, "cut": scheme[1:] or "default"}
                rows.append(cut | {key: scores[key + scheme] for key in names})
    show(f"Segmentation on {len(images)} images", rows)


if __name__ == "__main__":
    args = arguments(only="saliency,dino,infrared,segmentation", count=None, device="cpu")
    tables = {table.__name__: table for table in (saliency, dino, infrared, segmentation)}
    for wanted in args.only.split(","):
        tables[wanted](args.count, args.device)
