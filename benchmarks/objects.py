"""The average precision of objects on PASCAL-S, and what splitting them gains and costs.

python -m benchmarks.objects [backbones=true]

The settings were chosen on every other photograph. The rest are scored here.
"""

import time
from dataclasses import replace
from typing import Any
from unittest.mock import patch

import torch
from scipy import ndimage

import lrtorch
from benchmarks.common import arguments, load, show, split, split_photographs
from lrtorch.imaging.objects import EIGHT_NEIGHBOURS
from lrtorch.saliency import ObjectMetrics, SaliencyMetrics, objects

_BACKBONES = (
    "facebook/dinov2-small",
    "google/vit-base-patch16-224",
    "timm/resnet50.a1_in1k",
    "facebook/vit-mae-base",
)
_SPECK = 0.001  # of the picture
_eigenvector = objects.embedding_of


def flat_embedding(weights: Any) -> Any:
    start = torch.from_numpy(_eigenvector(weights))[:, None]
    return lrtorch.embed(torch.from_numpy(weights), 1, start=start, p=1).channels[:, 0].numpy()


def specks_and_pinholes(mask: Any) -> int:
    pieces = (ndimage.label(x, EIGHT_NEIGHBOURS)[0] for x in (mask, ~mask))
    areas = (torch.from_numpy(x).flatten().bincount()[1:] for x in pieces)
    return sum(int((x < _SPECK * mask.size).sum()) for x in areas)


def scored(name: str, results: list[Any], truths: list[Any], seconds: float) -> dict[str, Any]:
    start = time.perf_counter()
    found = [replace(result).objects for result in results]
    added = (time.perf_counter() - start) / seconds
    metrics = ObjectMetrics()
    for pair in zip(found, truths, strict=True):
        metrics.update(*pair)
    specks = sum(specks_and_pinholes(x.mask[0].numpy()) for x in results) / len(results)
    return {"objects": name} | metrics.compute() | {"added time": added, "specks": specks}


def rows_of(name: str, model: Any, pairs: list[Any], flat: bool = False) -> list[dict[str, Any]]:
    images, truths = map(list, zip(*pairs, strict=True))
    start = time.perf_counter()
    results = [model.predict(image) for image in images]
    seconds = time.perf_counter() - start
    plain = [replace(result, _patches=None) for result in results]
    rows = [scored(f"{name}, connected pieces", plain, truths, seconds)]
    if results[0]._patches is not None:
        rows.append(scored(f"{name}, normalized cuts", results, truths, seconds))
    if flat:
        with patch.object(objects, "embedding_of", flat_embedding):
            rows.append(scored(f"{name}, flat embedding", results, truths, seconds))
    return rows


def backbone_row(weights: str, pairs: list[Any]) -> dict[str, Any]:
    model = lrtorch.create_model("dino", head=None, **{"features.weights": weights})
    metrics = SaliencyMetrics()
    for image, truth in pairs:
        metrics.update(model(image), truth)
    return {"backbone": weights, "IoU": metrics.compute()["iou"]}


if __name__ == "__main__":
    if arguments(backbones=False).backbones:
        unseen = split_photographs("ecssd")[1]
        rows = [backbone_row(weights, unseen) for weights in _BACKBONES]
        show(f"With no head, on {len(unseen)} photographs of ECSSD", rows)
    else:
        unseen = split(list(zip(*load("pascal"), strict=True)), every=2)[1]
        rows = rows_of("salient_objects", lrtorch.create_model("salient_objects"), unseen)
        rows += rows_of("dino", lrtorch.create_model("dino"), unseen, flat=True)
        show(f"Objects in {len(unseen)} photographs of PASCAL-S", rows)
