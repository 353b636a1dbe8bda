"""Self-training from the command line."""

import os
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from tqdm import tqdm

from lrtorch.app.console import say
from lrtorch.app.execution.work import Work
from lrtorch.app.tasks import Task
from lrtorch.app.tasks.base import as_tensor
from lrtorch.errors import InputError
from lrtorch.files import write_atomically


def check_fit_path(task: Task, path: Path, may_reuse: bool) -> None:
    if os.path.lexists(path):
        if not may_reuse:
            raise InputError(f"fit '{path}' exists; use it with head=, or add overwrite=true")
        task.read_fitted(path)  # only a head is ever replaced
    elif not next(parent for parent in path.parents if parent.exists()).is_dir():
        raise InputError(f"fit '{path}' lies under a file, not a folder")


def fit(task: Task, model: Any, batches: Iterable[list[Work]], path: Path) -> None:
    """Files that cannot be read are left out here, and reported by the run that follows."""
    shown = tqdm(batches, "pseudo-labels", unit="batch", disable=None, leave=False)
    readable = ([as_tensor(work.image) for work in batch if not work.error] for batch in shown)
    write_atomically(path, task.fit(model, filter(None, readable)))
    say(f"Fitted a head, and saved it as {path}")
