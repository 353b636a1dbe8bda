"""Fitting a head from the command line: to the user's masks, or to the model's own."""

import hashlib
import os
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import torch
from torch import Tensor
from tqdm import tqdm, trange

from lrtorch.app.commands.holdout import Glance, kept_back
from lrtorch.app.console import complain, complain_of, say
from lrtorch.app.execution.pipeline import Pipeline, stretches
from lrtorch.app.inputs import Item, by_clip, plan, truths_of
from lrtorch.app.options.settings import Settings
from lrtorch.app.tasks import HeadedModel, Model, Task
from lrtorch.app.tasks.base import Labelled, takes_a_head, trial_image
from lrtorch.errors import InputError
from lrtorch.files import write_atomically
from lrtorch.io.mask import Mask
from lrtorch.io.pixels import as_tensor
from lrtorch.io.source import Source
from lrtorch.nn import Example, adapt_head, collect, fit_head, head_bytes, overlap
from lrtorch.nn.mask_head import ANY_FEATURES, read_file
from lrtorch.saliency import Head, SaliencyModel

_NO_GAIN = (
    "the fit did not beat the starting head, so the file holds that head, unchanged; "
    "more labels, of more varied scenes, may help"
)
_MOVED_FAR = (
    "these labels needed more than a gentle fit, so the head may do worse than before "
    "on other kinds of picture; score it on those with truth=, or keep the earlier head for them"
)


class _Notes(NamedTuple):
    """On the labels, gathered as they are read."""

    problems: list[str]
    doubts: list[str]
    kinds: Counter[str]


def to_fit(model: Model, settings: Settings) -> HeadedModel | None:
    """The model, if the run fits its head. Raises InputError if it cannot."""
    if settings.fit is None or not takes_a_head(model):
        return None
    if settings.labels is None and not isinstance(model, SaliencyModel):
        raise InputError("fit needs labels=, a folder of masks to learn from")
    if isinstance(model, SaliencyModel) and settings.labels is None and not _has_own_head(model):
        model.pseudo_labels(trial_image())  # it refuses a model with no learnt features
    elif not _has_own_head(model):
        raise InputError(
            "fit starts from the model's head, and this model has none: "
            "use model=salient_objects, dino or regions, or leave head=none out"
        )
    return model


def _has_own_head(model: HeadedModel) -> bool:
    return model.head is not None and model.head.task != ANY_FEATURES


def check_fit_path(model: HeadedModel, path: Path, may_reuse: bool) -> None:
    if os.path.lexists(path):
        if not may_reuse:
            raise InputError(f"fit '{path}' exists; use it with head=, or add overwrite=true")
        model.read_head(path)  # only a head is ever replaced
    elif not next(parent for parent in path.parents if parent.exists()).is_dir():
        raise InputError(f"fit '{path}' lies under a file, not a folder")


def fit(model: HeadedModel, pipeline: Pipeline, groups: list[list[Item]], path: Path) -> None:
    """Inputs that cannot be read are left out here, and reported by the run that follows."""
    if pipeline.settings.labels is not None:
        write_atomically(path, _from_labels(model, pipeline))
    else:
        batches = pipeline.batches(groups)
        shown = tqdm(batches, "pseudo-labels", unit="batch", disable=None, leave=False)
        readable = ([as_tensor(work.image) for work in batch if not work.error] for batch in shown)
        write_atomically(path, _from_own_masks(model, pipeline.task, filter(None, readable)))
    say(f"Saved the head as {path}")


def _from_own_masks(model: HeadedModel, task: Task, batches: Iterable[list[Tensor]]) -> bytes:
    assert isinstance(model, SaliencyModel)
    if model.head is None or not _has_own_head(model):
        return Head.fit(map(model.pseudo_labels, batches)).to_bytes()
    examples = collect(each for images in batches for each in _own_examples(model, images))
    start = model.head.to(model.placed_on)
    head = fit_head(start, examples, task.schedule)
    if overlap(head, examples) < overlap(start, examples):
        complain(_NO_GAIN)
        head = start
    return head_bytes(head)


def _own_examples(model: SaliencyModel, images: list[Tensor]) -> Iterator[Example]:
    """With the model's own maps as labels, each trusted as far as its confidence."""
    result = model.predict(images)
    examples = model.examples(images, [soft[0] for soft in result.map])
    for example, confidence in zip(examples, result.confidence.tolist(), strict=True):
        yield example._replace(weight=example.weight * confidence)


def _from_labels(model: HeadedModel, pipeline: Pipeline) -> bytes:
    task = pipeline.task
    assert model.head is not None
    items = _with_labels(task, partial(complain_of, "labels fit no picture", rest="and more"))
    digest = _digest_of_labels(items)
    labelled = [item for item in items if isinstance(item.truth, Source)]
    task.survey(truths_of(items))
    back = kept_back(dict(_glances(pipeline, labelled)))
    notes = _Notes([], [], Counter())
    groups = _groups(pipeline, items, [item for item in labelled if item not in back], notes)
    examples = collect(x for group in groups for x in task.examples(model, *group))
    judge = task.judge(model, _groups(pipeline, items, list(back), notes))
    complain_of("labels left out of the fit", notes.problems, "and more")
    complain_of("labels in doubt", notes.doubts, "and more")
    if notes.kinds:
        say(task.masks.account("labels", notes.kinds))
    which = f"the {len(back)} labels that were kept back"
    if judge is None:
        judge = partial(overlap, examples=examples)
        say("There are too few labels to keep any back, so the head has not been checked on others")
        which = "the labels that it learnt from"
    start = model.head.to(model.placed_on)
    fitted = adapt_head(start, examples, judge, task.schedule)
    say(f"On {which}, IoU went from {fitted.before:.3f} to {fitted.after:.3f}")
    if fitted.head is start:
        complain(_NO_GAIN)
    if fitted.moved_far:
        complain(_MOVED_FAR)
    return head_bytes(fitted.head, labels=digest)


def _with_labels(task: Task, tell: Callable[[list[str]], None] | None = None) -> list[Item]:
    """The inputs, each with its label as its truth."""
    as_truth = replace(task.settings, truth=task.settings.labels)
    return plan(as_truth, task.truth_suffixes, task.clips, "labels", tell)


def _digest_of_labels(items: list[Item]) -> str:
    """It follows the contents of the labels and their pictures, wherever they lie."""
    stamps = [(x.stamp(), x.source.frame) for x in items if isinstance(x.truth, Source)]
    return hashlib.sha256(repr(stamps).encode()).hexdigest()


def check_same_labels(task: Task, path: Path) -> None:
    """A resumed run keeps the head that it has, which is right only for the labels that made it."""
    if task.settings.labels is None:
        return
    then = read_file(path)[0].get("labels")
    if then is None:
        complain(
            f"fit '{path}' is kept, but does not say which labels it learnt from; "
            "if the labels have changed, use overwrite=true in place of resume"
        )
    elif then != _digest_of_labels(_with_labels(task)):
        raise InputError(
            f"the labels have changed, or their pictures have, since '{path}' was fitted; "
            "to fit again, use overwrite=true in place of resume"
        )


def _glances(pipeline: Pipeline, labelled: list[Item]) -> Iterator[tuple[Item, Glance]]:
    """Labels that cannot be read are passed over here, and reported when they are learnt from."""
    size = pipeline.capacity.batch_size
    for start in trange(0, len(labelled), size, desc="sorting labels", disable=None, leave=False):
        for work in _readable(pipeline, labelled[start : start + size]):
            with suppress(InputError):
                label = pipeline.task.read_truth(work.item.truth, work.image.shape[:2])
                # All of a clip's frames look alike, so only their order tells them apart.
                yield work.item, Glance.at(None if pipeline.task.clips else work.image, label)


def _groups(
    pipeline: Pipeline, items: list[Item], labelled: list[Item], notes: _Notes
) -> Iterator[Labelled]:
    task, size = pipeline.task, pipeline.capacity.batch_size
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
                    labels[len(images)] = _label(pipeline, work.item.truth, image, notes)
                except InputError as error:
                    notes.problems.append(str(error))
            images.append(image)
        if labels:
            yield images, labels


def _readable(pipeline: Pipeline, group: list[Item]) -> Iterable[Any]:
    return (work for batch in pipeline.batches([group]) for work in batch if not work.error)


def _kind(image: Tensor) -> tuple[torch.Size, torch.dtype]:
    return image.shape, image.dtype


def _label(pipeline: Pipeline, source: Source, image: Tensor, notes: _Notes) -> Any:
    mask = pipeline.task.read_truth(source, image.shape[1:])
    first = mask if isinstance(mask, Mask) else mask[0]
    if first.shape != image.shape[1:]:
        sizes = (f"{x.shape[-1]} x {x.shape[-2]}" for x in (first, image))
        raise InputError("{}: it is {}, but its picture is {}".format(source, *sizes))
    if not isinstance(mask, Mask):
        return mask  # one or more people's regions
    notes.kinds[mask.kind] += 1
    if mask.doubt:
        notes.doubts.append(f"{source}: {mask.doubt}")
    return mask.label().half()
