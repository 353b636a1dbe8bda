"""Fitting a head from the command line: to the user's masks, or to the model's own."""

import os
from collections.abc import Iterable, Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import torch
from torch import Tensor
from tqdm import tqdm

from lrtorch.app.console import complain_of, say
from lrtorch.app.execution.clips import stretches
from lrtorch.app.execution.pipeline import Pipeline
from lrtorch.app.inputs.items import Item, by_clip, plan
from lrtorch.app.tasks import Task
from lrtorch.errors import InputError
from lrtorch.files import write_atomically
from lrtorch.io.source import Source
from lrtorch.io.tensors import as_tensor
from lrtorch.nn import Example, collect, fit_head, head_bytes
from lrtorch.nn.fitting import overlap

_KEPT_BACK = 5  # one label in so many


def check_fit_path(task: Task, model: Any, path: Path, may_reuse: bool) -> None:
    if os.path.lexists(path):
        if not may_reuse:
            raise InputError(f"fit '{path}' exists; use it with head=, or add overwrite=true")
        task.read_fitted(model, path)  # only a head is ever replaced
    elif not next(parent for parent in path.parents if parent.exists()).is_dir():
        raise InputError(f"fit '{path}' lies under a file, not a folder")


def fit(model: Any, pipeline: Pipeline, groups: list[list[Item]], path: Path) -> None:
    """Inputs that cannot be read are left out here, and reported by the run that follows."""
    if pipeline.settings.labels is not None:
        write_atomically(path, _from_labels(model, pipeline))
    else:
        batches = pipeline.batches(groups)
        shown = tqdm(batches, "pseudo-labels", unit="batch", disable=None, leave=False)
        readable = ([as_tensor(work.image) for work in batch if not work.error] for batch in shown)
        write_atomically(path, pipeline.task.fit(model, filter(None, readable)))
    say(f"Fitted a head, and saved it as {path}")


def _from_labels(model: Any, pipeline: Pipeline) -> bytes:
    task, settings = pipeline.task, pipeline.settings
    items = plan(replace(settings, truth=settings.labels), (), task.clips, truth_key="labels")
    labelled = [item for item in items if isinstance(item.truth, Source)]
    # The last are kept back, and not every fifth, whose neighbours in a clip would be just like it.
    count = len(labelled) - max(len(labelled) // _KEPT_BACK, len(labelled) > 2)
    problems: list[str] = []
    learnt_from = collect(_examples(model, pipeline, items, labelled[:count], problems))
    kept_back = collect(_examples(model, pipeline, items, labelled[count:], problems))
    complain_of("labels left out of the fit", problems, "and more")
    head = fit_head(model.head.to(model._place.device), learnt_from, task.schedule).cpu().half()
    if kept_back:
        before, after = (overlap(each, kept_back) for each in (model.head, head))
        say(
            f"On the {len(labelled) - count} labels that were kept back, "
            f"IoU went from {before:.3f} to {after:.3f}"
        )
    else:
        say("There are too few labels to keep any back, so the head has not been checked")
    return head_bytes(head)


def _examples(
    model: Any, pipeline: Pipeline, items: list[Item], labelled: list[Item], problems: list[str]
) -> Iterator[Example]:
    task, size = pipeline.task, pipeline.settings.batch_size
    wanted = set(labelled)
    groups = [labelled[start : start + size] for start in range(0, len(labelled), size)]
    if task.clips:
        every = (some for clip in by_clip(items).values() for some in stretches(clip))
        groups = [some for some in every if wanted.intersection(some)]
    for group in tqdm(groups, "reading labels", disable=None, leave=False):
        images: list[Tensor] = []
        labels: dict[int, Tensor] = {}
        for work in _readable(pipeline, group):
            image = as_tensor(work.image)
            if task.clips and images and _kind(image) != _kind(images[0]):
                continue
            if work.item in wanted:
                try:
                    labels[len(images)] = _label(pipeline, work.item.truth, image)
                except InputError as error:
                    problems.append(str(error))
            images.append(image)
        if labels:
            yield from task.examples(model, images, labels)


def _readable(pipeline: Pipeline, group: list[Item]) -> Iterable[Any]:
    return (work for batch in pipeline.batches([group]) for work in batch if not work.error)


def _kind(image: Tensor) -> tuple[torch.Size, torch.dtype]:
    return image.shape, image.dtype


def _label(pipeline: Pipeline, source: Source, image: Tensor) -> Tensor:
    label = pipeline.task.read_label(source, pipeline.settings.max_pixels).half()
    if label.shape != image.shape[1:]:
        sizes = (f"{x.shape[-1]} x {x.shape[-2]}" for x in (label, image))
        raise InputError("{}: it is {}, but its picture is {}".format(source, *sizes))
    return label
