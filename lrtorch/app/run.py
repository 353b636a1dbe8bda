"""One run, from checked settings to a finished output folder."""

import json
import os
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, closing
from dataclasses import replace
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

from tqdm import tqdm

from lrtorch.app.config_file import dump_config
from lrtorch.app.decoding import take_over_decoders
from lrtorch.app.demo import write_demo
from lrtorch.app.fitting import check_head_path, fit_head
from lrtorch.app.journal import Journal
from lrtorch.app.pipeline import Pipeline
from lrtorch.app.plan import Item, digest, plan
from lrtorch.app.preparation import prepare_model
from lrtorch.app.settings import Settings
from lrtorch.app.storage import OutputFolder
from lrtorch.app.summary import SUMMARY_FILES, summarise
from lrtorch.app.tasks import Task
from lrtorch.app.team import assemble
from lrtorch.config import flatten
from lrtorch.errors import ConvergenceWarning, InputError
from lrtorch.saliency import Head


def run(settings: Settings, shown: bool = True) -> int:
    take_over_decoders()
    with ExitStack() as stack:
        stack.enter_context(warnings.catch_warnings())
        warnings.simplefilter("ignore", ConvergenceWarning)  # the summary counts them once
        team = stack.enter_context(assemble())
        model, task = prepare_model(settings)
        folder, saved = OutputFolder(settings.output), settings.to_save()
        demo = settings.input is None and settings.maps is None
        if demo:
            scratch = team.lead(lambda: Path(stack.enter_context(TemporaryDirectory())))
            paths = team.lead(lambda: write_demo(scratch, model.task))
            settings = replace(settings, input=paths[0], truth=paths[1])
        pipeline = stack.enter_context(closing(Pipeline(task, settings)))

        def begin() -> tuple[list[Item], list[list[Item]]]:
            items = plan(settings, task.truth_suffixes)
            _check(folder, settings, task, items, demo)
            stack.enter_context(folder.locked())
            size = settings.batch_size
            groups = [items[start : start + size] for start in range(0, len(items), size)]
            if settings.fit is not None and not (settings.resume and settings.fit.exists()):
                fit_head(model, pipeline.batches(groups), settings.fit)
            _open(folder, settings, saved, demo)
            return items, list(_unfinished(groups, folder))

        items, groups = team.lead(begin)
        if settings.fit is not None:
            model.head = Head.load(settings.fit)
        mine = groups[team.rank :: team.size]
        quiet = None if team.rank == 0 else True  # None draws only on a terminal
        with tqdm(total=sum(map(len, mine)), unit="image", disable=quiet, leave=False) as bar:
            for count in pipeline.run(model, mine, folder):
                bar.update(count)
        return team.lead(lambda: summarise(folder, task, items, settings, saved, shown))


def _check(
    folder: OutputFolder, settings: Settings, task: Task, items: list[Item], demo: bool
) -> None:
    kinds = (*task.folders, *(["cutouts"] if settings.cutouts else []))
    planned = [f"{kind}/{item.source.name}.png" for kind in kinds for item in items]
    read = [path for item in items for path in item.files]
    again = demo and (folder.manifest() or {}).get("identity") == _identity(settings, demo)
    may_reuse = settings.resume or settings.overwrite or again
    folder.check([*planned, *SUMMARY_FILES, "config.yaml"], read, may_reuse)
    if settings.fit is not None:
        check_head_path(settings.fit, settings.resume or settings.overwrite)


def _identity(settings: Settings, demo: bool) -> dict[str, Any]:
    """What decides a result, besides the input's own files."""
    head = settings.head or settings.fit or settings.model.get("head")
    identity = dict(flatten(settings.model, "model.")) | {
        "head": head and digest(Path(os.path.expanduser(head))),
        "cutouts": settings.cutouts,
        "maps": settings.maps is not None,
        "boundaries": settings.boundaries is not None,
        "demo": demo,
    }
    return dict(json.loads(json.dumps(identity)))


def _open(folder: OutputFolder, settings: Settings, saved: dict[str, Any], demo: bool) -> None:
    identity = _identity(settings, demo)
    manifest = folder.manifest()
    if manifest is None or settings.overwrite:
        folder.clear()
    elif (earlier := manifest.get("identity", {})) != identity:
        changed = sorted(k for k in earlier | identity if earlier.get(k) != identity.get(k))
        raise InputError(
            f"output '{folder.root}' was begun under another config, which differs in "
            f"{', '.join(changed[:5])}; use overwrite=true, or another output"
        )
    for name in SUMMARY_FILES:  # they would describe a mixture until this run ends
        (folder.root / name).unlink(missing_ok=True)
    folder.begin({"identity": identity})
    folder.write("config.yaml", dump_config(saved).encode())


def _unfinished(groups: list[list[Item]], folder: OutputFolder) -> Iterator[list[Item]]:
    """Batches are redone whole, so that a resumed run rounds as an unbroken one does."""
    journal = Journal(folder)

    def finished(item: Item) -> bool:
        record = journal.get(item.source.name)
        if record is None or record.error or record.bad_truth or record.stamp != item.stamp():
            return False
        return all((folder.root / name).is_file() for name in record.files)

    return (group for group in groups if not all(map(finished, group)))
