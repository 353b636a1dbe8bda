"""Rebuilds the accuracy tables of docs/results/.

python -m benchmarks.accuracy [only=heads,saliency,papers,infrared,...] [count=N] [device=cuda]
"""

from collections.abc import Iterator
from functools import partial
from itertools import product
from typing import Any

import numpy as np
import torch
from skimage.segmentation import felzenszwalb

import lrtorch
from benchmarks.common import arguments, in_batches, load, show, split_photographs, with_cache
from benchmarks.timing import now, seconds
from lrtorch.infrared import InfraredMetrics
from lrtorch.io.pixels import as_bytes
from lrtorch.io.tables import Row
from lrtorch.saliency import SaliencyMetrics
from lrtorch.segmentation import SegmentationMetrics
from lrtorch.segmentation.metrics import Overlaps, region_scores

# WF / OR / AUC / MAE on all 1,000 images of ECSSD, as each model's paper prints them.
_PAPERS = {
    "bfmn": ".527 / .542 / .820 / .187",
    "dnn_emr": ".544 / .563 / .819 / .175",
    "group_s1": ".542 / .563 / .813 / .174",
    "group_s23": ".542 / .562 / .813 / .173",
    "group_s12": ".540 / .554 / .820 / .179",
    "smd": ".539 / .561 / .812 / .173",
}
# Each hierarchy, and the level at which it does best on the training images with no embedding.
_HIERARCHIES = {"regions": 0.44, "regions features=dino": 0.51, "pfe_ucm": 0.48, "pfe_dino": 0.47}
_INFRARED = ("niou", "iou", "pd", "fa", "fa_per_million", "scr_gain", "bsf")
_INFRARED_PAPERS = ("rs12nipi", "s12nipi", "rewipi", "ript", "nipps", "ipi")
# A filter has no paper=true. These give it the paper's threshold, and no repair of defects.
_AS_PRINTED: dict[str, Any] = {"repair": False, "detector.share": 0.0, "detector.deviations": 15.0}
_SALIENCY = ("wf", "or", "auc", "mae", "iou")


def _create(spec: str, device: str, paper: bool = False, **settings: Any) -> Any:
    """A spec is a model's name, and then any choices such as solver=none."""
    name, *choices = spec.split()
    settings |= dict(choice.split("=") for choice in choices)
    return lrtorch.create_model(name, paper=paper, **settings).to(device)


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
    show(f"Saliency on {len(images)} images", rows)


def _infrared_scores(model: Any, frames: list[Any], truths: list[Any]) -> tuple[Row, float]:
    """The model's measures over the frames, and the seconds that it took."""
    metrics = InfraredMetrics()
    taken = 0.0
    for frame, truth in zip(frames, truths, strict=True):
        began = now()
        result = model.predict(frame)
        taken += now() - began
        metrics.update(result.mask, truth, as_bytes(result.map), frame.float().mean(0))
    return _pick(metrics, _INFRARED), taken


def papers(count: int | None, device: str) -> None:
    """Each saliency paper's model under paper=true, and its time beside the default's."""
    images, truths = load("ecssd", count)
    rows = []
    for spec in [*_PAPERS, "bfmn solver=none", "bfmn prior=none", "bfmn refinement=none"]:
        model = _create(spec, device, paper=True)
        measured = []
        for some, true in zip(in_batches(images), in_batches(truths), strict=True):
            measured += _measure(model.predict(some), true)
        rows.append(_saliency_row(spec, measured) | _times(spec, device, images[:16]))
    show(f"Saliency under paper=true, on {len(images)} images", rows)


def papers_infrared(count: int | None, device: str) -> None:
    """On every fifth frame, which leaves out those on which the threshold's c was chosen."""
    frames, truths = (each[2::5][:count] for each in load("sirst"))
    rows = []
    for name, paper in product((*_INFRARED_PAPERS, "tophat"), (True, False)):
        if paper and name == "tophat":
            model = _create(name, device, **_AS_PRINTED)
        else:
            model = _create(name, device, paper)
        scores, taken = _infrared_scores(model, frames, truths)
        rows.append({"model": name, "paper": str(paper), **scores, "s": taken / len(frames)})
    show(f"Infrared with and without paper=true, on {len(frames)} frames", rows)


def early_stop(count: int | None, device: str) -> None:
    """What bfmn's few iterations cost and gain, with all else as in its default."""
    images, truths = load("ecssd", count)
    schedules: dict[str, dict[str, Any]] = {
        "the default": {},
        "the same, to 1e-4": {"solver.tol": 1e-4},
        "the paper's, to 1e-3": {"solver": "paper", "solver.tol": 1e-3},
    }
    rows = []
    sparse = {}
    for name, settings in schedules.items():
        model = _create("bfmn", device, **settings)
        measured = []
        for some, true in zip(in_batches(images), in_batches(truths), strict=True):
            measured += _measure(model.predict(some), true)
        taken = seconds(partial(model.predict, images[:64]), 3) / len(images[:64])
        iterations = model.predict(images).iterations.float().mean()
        sparse[name] = torch.cat([model.decomposition(x).sparse for x in in_batches(images)])
        apart = torch.linalg.matrix_norm(sparse[name] - sparse["the default"])
        gap = (apart / torch.linalg.matrix_norm(sparse[name])).nanmedian()
        more = {"iterations": float(iterations), "the default's S is off by": float(gap)}
        rows.append(_saliency_row(name, measured) | more | {"ms": 1e3 * taken})
    show(f"bfmn by its schedule, on {len(images)} images", rows)


def papers_pfe(count: int | None, device: str) -> None:
    """On 20 images, since the paper's graph of pixels is slow. The docs' table is count=100."""
    images, truths = load("bsds", count or 20)
    rows = []
    for name, paper in product(("pfe", "regions", "pfe_ucm"), (True, False)):
        model = _create(name, device, paper)
        metrics = SegmentationMetrics()
        taken = 0.0
        for image, truth in zip(images, truths, strict=True):
            began = now()
            result = model.predict(image)
            taken += now() - began
            metrics.update(result.labels, truth, result.cuts)
        scores = _pick(metrics, ("covering_fixed", "covering_dynamic", "covering_ods", "f_op_ods"))
        rows.append({"model": name, "paper": str(paper), **scores, "s": taken / len(images)})
    show(f"PFE with and without paper=true, on {len(images)} images", rows)


def _times(spec: str, device: str, images: list[Any]) -> Row:
    row = {}
    for column, paper in (("ms, paper=true", True), ("ms, default", False)):
        work = partial(_create(spec, device, paper=paper).predict, images)
        row[column] = f"{1e3 * seconds(work, 1 if paper else 3) / len(images):.0f}"
    return row


def heads(count: int | None, device: str) -> None:
    """On the thirds of ECSSD and DUTS-TE that no head has seen."""
    specs = "dino", "dino head=none", "dino head=none solver=none", "salient_objects", "bfmn"
    for name in ("ecssd", "duts"):
        images, truths = zip(*split_photographs(name, count)[1], strict=True)
        rows = []
        for spec in specs:
            model = with_cache(_create(spec, device))
            measured = []
            for image, true in zip(images, truths, strict=True):
                measured += _measure(model.predict([image]), [true])
            rows.append(_saliency_row(spec, measured))
            if spec in ("dino", "salient_objects"):
                _show_confidence(f"{spec} on {name}", measured)
        ellipses = [SaliencyMetrics.measure(_ellipse(*true.shape), true) for true in truths]
        rows.append(_saliency_row("a central ellipse", ellipses))
        show(f"{name}: {len(images)} images that were kept back", rows)


def _ellipse(height: int, width: int) -> Any:
    """The simplest rule: the object is the middle quarter of the picture."""
    rows, columns = np.ogrid[-1 : 1 : height * 1j, -1 : 1 : width * 1j]
    return (np.pi * (rows**2 + columns**2) < 1).astype(float)


def infrared(count: int | None, device: str) -> None:
    (frames, truths), (empty, _) = load("sirst", count), load("empty", count)
    specs = ["rs12nipi_fast", "tophat detector=verified", "rs12nipi detector=paper"]
    rivals = (
        "rs12nipi",
        "s12nipi",
        "rewipi",
        "nipps",
        "ript",
        "ipi",
        "tophat",
        "max_median",
        "mpcm",
    )
    rows = []
    for spec in [*specs, *(f"{name} detector=threshold" for name in rivals)]:
        model = _create(spec, device)
        scores, _ = _infrared_scores(model, frames, truths)
        false = np.mean([len(model.predict(frame).detections.score) for frame in empty])
        rows.append({"model": spec, **scores, "fa in empty frames": false})
    show(f"Infrared on {len(frames)} frames, and {len(empty)} with no target", rows)


def _segmenters() -> Iterator[tuple[str, Any]]:
    """Each model, and then its control: the same, with the embedding left out."""
    for name in (
        "pfe",
        "pfe solver=none",
        "wsc",
        "ncut",
        "pfe features=dino",
        "pfe features=dino solver=none",
    ):
        yield name, _create(name, "cpu")
    for spec, level in _HIERARCHIES.items():
        yield spec, _create(spec, "cpu")
        plain = {"solver": None, "hierarchy.embedding": 0.0, "level": level}
        yield f"{spec}, no embedding", _create(spec, "cpu", **plain)
    yield "Felzenszwalb", None


def _contours_alone() -> Iterator[tuple[str, Any]]:
    """The paper's merging, by contours alone, under each thing that differs from the paper."""
    alone = {f"hierarchy.{cue}": 0.0 for cue in ("colour", "texture", "palette", "size")}
    alone |= {"start": "spectral", "solver": "flat", "hierarchy.embedding": 0.5}
    variants: dict[str, dict[str, Any]] = {
        "local boundaries": {"solver": None, "hierarchy.embedding": 0.0},
        "and eigenvectors": {"solver": None, "start": "eigenmaps"},
        "and the flat embedding": {},
        "with 6 channels": {"start.channels": 6},
        "solved briefly": {"solver": "flat_quick"},
        "on twice the superpixels": {"regions.count": 3072, "regions.cell": 7},
        "on pixels, radius 5": {"affinity": "pixels", "affinity.radius": 5, "affinity.shrink": 5},
    }
    for name, changes in variants.items():
        yield name, lrtorch.create_model("pfe_ucm", **alone | changes)


def contours(count: int | None, device: str) -> None:
    """The regions' measures alone, which are quick enough to take at many levels."""
    (images, truths), rows = load("bsds train", count), []
    for name, model in _contours_alone():
        total: Any = 0
        for image, true in zip(images, truths, strict=True):
            cuts = model.to(device).predict(image).cuts
            levels = (cuts.cut(level=x)[0].numpy() for x in np.arange(0.3, 0.76, 0.03))
            scores = [region_scores([Overlaps.of(cut, x) for x in true]) for cut in levels]
            total += np.array(scores)[:, 0]
        rows.append({"merging by": name, "covering, ods": total.max() / sum(map(len, truths))})
    show(f"Contours alone, on {len(images)} training images", rows)


def segmentation(count: int | None, device: str, models: str = "") -> None:
    (images, truths), rows = load("bsds", count), []
    for name, model in (each for each in _segmenters() if each[0].startswith(models)):
        metrics = SegmentationMetrics()
        if model is not None:
            with_cache(model.to(device))
        for image, truth in zip(images, truths, strict=True):
            if model is None:
                metrics.update(felzenszwalb(image.permute(1, 2, 0).numpy(), 300, 1.5, 200), truth)
            else:
                result = model.predict(image)
                metrics.update(result.labels, truth, result.cuts)
        scores = metrics.compute()
        for scheme in ("", "_fixed", "_dynamic", "_ods", "_ois"):
            names = [
                key
                for key in ("covering", "pri", "vi", "boundary_f", "f_op")
                if key + scheme in scores
            ]
            if names:
                cut = {"model": name, "cut": scheme[1:] or "default"}
                rows.append(cut | {key: scores[key + scheme] for key in names})
    show(f"Segmentation on {len(images)} images", rows)


if __name__ == "__main__":
    parts = (
        heads,
        saliency,
        papers,
        early_stop,
        infrared,
        papers_infrared,
        segmentation,
        papers_pfe,
        contours,
    )
    tables = {part.__name__: part for part in parts}
    args = arguments(only=",".join(tables), count=None, device="cpu")
    for wanted in args.only.split(","):
        tables[wanted](args.count, args.device)
