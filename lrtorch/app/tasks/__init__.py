"""A file for each task: what it reads and writes, how it is scored, and how it is drawn."""

from importlib import import_module

from lrtorch.app.tasks.base import Outcome, Task

__all__ = ["Outcome", "Task", "task_named"]


def task_named(name: str) -> Task:
    """A model's `task` is the name of a file here, which holds its TASK."""
    task: Task = import_module(f"{__name__}.{name}").TASK
    return task
