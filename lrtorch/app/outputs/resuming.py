"""Whether a folder holds this very run, and what of it is left to do."""

import hashlib
import json
import os
from collections.abc import Iterator
from copy import deepcopy
from dataclasses import replace
from pathlib import Path
from typing import Any

from lrtorch.app.console import complain
from lrtorch.app.inputs import Item, digest
from lrtorch.app.options.config_file import PATH_KEYS
from lrtorch.app.options.settings import Settings
from lrtorch.app.outputs.dataset import forms_of
from lrtorch.app.outputs.folder import Journal, OutputFolder
from lrtorch.compat.defaults import EQUIVALENT, RETUNED, cannot_be_repeated, unrecorded_before_0_3
from lrtorch.config import flatten, locate
from lrtorch.errors import InputError
from lrtorch.factory import with_defaults
from lrtorch.io.tables import Row
from lrtorch.nn.mask_head import BUILT_IN_NAMES

_IF_SET = ("frames", "levels", "mask_background")
_PNG_END = b"IEND\xaeB`\x82"


def with_earlier_defaults(settings: Settings) -> Settings:
    """A run that was begun under earlier defaults is finished under them."""
    manifest = OutputFolder(settings.output).manifest(True) if settings.resume else None
    if manifest is None or settings.overwrite:
        return settings
    if cannot_be_repeated(manifest.get("identity", {})):
        complain(
            f"output '{settings.output}' was begun by lrtorch {manifest.get('lrtorch')}, and this "
            "model's method has changed since. New results will differ from the kept ones; "
            "overwrite=true makes them all again"
        )
    begun = _recorded_identity(manifest, settings)
    model = deepcopy(settings.model)
    asked = dict(flatten(model))
    for option in RETUNED:
        pairs = {
            key: (begun.get(f"model.{key}", x[0]), asked.get(key)) for key, x in option.items()
        }
        for key, (then, _) in option.items() if pairs == option else ():
            section, last = locate(model, key)
            section[last] = then
    return replace(settings, model=model)


def _recorded_identity(manifest: dict[str, Any], settings: Settings) -> dict[str, Any]:
    """The folder's identity, with what its release did for each key that is newer than it."""
    then = dict(manifest.get("identity", {}))
    if manifest.get("lrtorch") in ("0.1.0", "0.2.0"):
        then |= unrecorded_before_0_3(then)
    asked = {"model": with_defaults(settings.model)}
    for key in dict(flatten(asked)).keys() - then.keys() - {"model.solver.compile"}:
        section, last = locate(asked, key)
        then[key] = with_defaults({"_target_": section.get("_target_")}).get(last)
    return then


def identity(settings: Settings, demo: bool) -> dict[str, Any]:
    """What decides a result, besides the input's own files."""
    head: Any = settings.head or settings.fit or settings.model.get("head")
    is_a_file = head is not None and head not in BUILT_IN_NAMES
    facts = dict(flatten(with_defaults(settings.model), "model.")) | {
        "head": digest(Path(os.path.expanduser(head))) if is_a_file else None,
        "cutouts": settings.cutouts,
        "maps": settings.maps is not None,
        "boundaries": settings.boundaries is not None,
        "demo": demo,
    }
    facts |= {key: value for key in _IF_SET if (value := getattr(settings, key))}
    facts |= {} if settings.mask_format == "auto" else {"mask_format": settings.mask_format}
    facts |= {"ignore": digest(settings.ignore)} if settings.ignore else {}
    facts |= {"dataset": True} if settings.dataset else {}  # the records hold either form
    facts.pop("model.solver.compile", None)
    facts = json.loads(json.dumps(facts, default=repr))
    unsaved = {key for key in facts if settings.is_unsaved(key) and key not in PATH_KEYS}
    return {key: _hashed(value) if key in unsaved else value for key, value in facts.items()}


def _hashed(value: Any) -> str:
    """A value from the environment can be compared without being stored."""
    return "sha256:" + hashlib.sha256(json.dumps(value).encode()).hexdigest()


def differences(manifest: dict[str, Any], settings: Settings, demo: bool) -> list[str]:
    """The keys in which a folder's run is not this one."""
    then = _recorded_identity(manifest, settings)
    now = identity(settings, demo)
    changed = (
        key
        for key in then | now
        if now.get(key) not in (then.get(key), _hashed(then.get(key)))
        and then.get(key) != _hashed(now.get(key))
    )
    release = manifest.get("lrtorch")
    return sorted(
        k for k in changed if (release, k, str(then.get(k)), str(now.get(k))) not in EQUIVALENT
    )


def open_run(folder: OutputFolder, settings: Settings, demo: bool) -> None:
    manifest = folder.manifest(settings.overwrite)
    if manifest is None or settings.overwrite:
        folder.clear()
    elif changed := differences(manifest, settings, demo):
        raise InputError(
            f"output '{folder.root}' was begun under another config, which differs in "
            f"{', '.join(changed[:5])}; use overwrite=true, or another output"
        )
    forms = forms_of(folder, settings)
    folder.begin({"identity": identity(settings, demo)} | ({"datasets": forms} if forms else {}))


def numbered(
    folder: OutputFolder, labels: list[Row], jobs: list[Settings]
) -> tuple[list[int], list[Row]]:
    """The number of each job's folder in a sweep, and the labels of all of its folders.

    A resumed job goes to the folder that was begun under its settings, wherever it now stands in
    the grid. A new one goes after them all.
    """
    begun = (folder.manifest() or {}).get("jobs", []) if jobs[0].resume else []
    every = list(begun)
    manifests = [OutputFolder(folder.root / str(n)).manifest(True) for n in range(len(begun))]
    numbers: list[int] = []
    for label, job in zip(json.loads(json.dumps(labels, default=str)), jobs, strict=False):
        demo = job.input is None and job.maps is None
        free = sorted(set(range(len(begun))) - set(numbers), key=lambda n: (begun[n] != label, n))
        changed: dict[int, list[str]] = {}
        for number in free:
            if manifest := manifests[number]:
                as_then = with_earlier_defaults(replace(job, output=folder.root / str(number)))
                changed[number] = differences(manifest, as_then, demo)
            elif begun[number] == label:
                changed[number] = []
        number = next((n for n, keys in changed.items() if not keys), len(every))
        if number == len(every) and free and begun[free[0]] == label:
            raise InputError(
                f"the sweep in '{folder.root}' was begun under another config, which differs in "
                f"{', '.join(changed[free[0]][:5])}; use overwrite=true, or another output"
            )
        every[number : number + 1] = [label]
        numbers.append(number)
    return numbers, every


def unfinished(groups: list[list[Item]], folder: OutputFolder, clips: bool) -> Iterator[list[Item]]:
    """Batches are redone whole, so that a resumed run rounds as an unbroken one does.

    Of `clips`, the finished frames are marked instead.
    """
    journal = Journal(folder)

    def finished(item: Item) -> bool:
        record = journal.get(item.source.name)
        if record is None or record.error or record.bad_truth or record.stamp != item.stamp():
            return False
        return all(_is_whole(folder, name) for name in record.files)

    if not clips:
        return (group for group in groups if not all(map(finished, group)))
    marked = ([replace(item, wanted=not finished(item)) for item in clip] for clip in groups)
    return (clip for clip in marked if any(item.wanted for item in clip))


def _is_whole(folder: OutputFolder, name: str) -> bool:
    try:
        with folder.path(name).open("rb") as file:
            begins = file.read(4) == b"\x89PNG"
            file.seek(-len(_PNG_END), os.SEEK_END)
            return begins and file.read() == _PNG_END
    except (OSError, InputError):
        return False
