"""Solving two batches at once on the CPU, each on half of torch's threads.

A model's steps are too small to keep every core busy. They also wait for their slowest thread,
which is whichever shares a core with a thread that decodes or writes.
"""

from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from typing import TypeVar

import torch

Batch = TypeVar("Batch")
_LANES = 2


def in_lanes(
    solve: Callable[[Batch], Batch], batches: Iterable[Batch], is_large: Callable[[Batch], bool]
) -> Iterator[Batch]:
    """Each batch once it is solved, in order. A large one is solved alone, to bound the memory."""
    threads = torch.get_num_threads()
    if threads < _LANES:
        yield from map(solve, batches)
        return
    pool = ThreadPoolExecutor(
        _LANES, initializer=torch.set_num_threads, initargs=(threads // _LANES,)
    )
    running: deque[Future[Batch]] = deque()
    try:
        for batch in batches:
            if is_large(batch):
                while running:
                    yield running.popleft().result()
                yield solve(batch)
            else:
                running.append(pool.submit(solve, batch))
            del batch  # or it would be held while the next is read
            if len(running) > _LANES:
                yield running.popleft().result()
        while running:
            yield running.popleft().result()
    finally:
        pool.shutdown(cancel_futures=True)
        torch.set_num_threads(threads)  # the number that new threads start with
