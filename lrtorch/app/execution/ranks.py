"""The processes that share a run: one, or those that torchrun started."""

import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from datetime import timedelta
from typing import Any, TypeVar

import torch.distributed as dist

from lrtorch.errors import InputError, MissingExtraError

Result = TypeVar("Result")
_PATIENCE = timedelta(days=2)  # a process with no work waits for the slowest


@dataclass(frozen=True)
class Processes:
    rank: int = 0
    size: int = 1

    def on_first(self, work: Callable[[], Result]) -> Result:
        """The first process works once all have arrived; all get its result or its error."""
        if self.size == 1:
            return work()
        dist.barrier()
        outcome: list[Any] = [None]
        if self.rank == 0:
            try:
                outcome = [work()]
            except (InputError, MissingExtraError, OSError) as error:
                outcome = [error]
        dist.broadcast_object_list(outcome)
        if isinstance(outcome[0], Exception):
            raise outcome[0]
        result: Result = outcome[0]
        return result


def launched_in_parallel() -> bool:
    return "TORCHELASTIC_RUN_ID" in os.environ and int(os.environ.get("WORLD_SIZE", 1)) > 1


@contextmanager
def assemble() -> Iterator[Processes]:
    """Only small Python objects pass between processes, so gloo serves for any device."""
    if not launched_in_parallel():
        yield Processes()
        return
    dist.init_process_group("gloo", timeout=_PATIENCE)
    try:
        yield Processes(dist.get_rank(), dist.get_world_size())
    finally:
        dist.destroy_process_group()
