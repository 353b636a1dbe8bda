"""A file for each task: how it runs, how it is scored and drawn, and what it writes."""

from importlib import import_module

from lrtorch.app.options.settings import Settings
from lrtorch.app.tasks.base import HeadedModel, Model, Outcome, Task

__all__ = ["HeadedModel", "Model", "Outcome", "Task", "task_of"]


def task_of(model: Model, settings: Settings) -> Task:
    """A model's `task` is the name of a file here, which holds its TASK."""
    kind: type[Task] = import_module(f"{__name__}.{model.task}").TASK
    return kind(settings)
