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
Result = TypeVar("Result")
LANES = 2


def in_lanes(
    solve: Callable[[Batch], Result], batches: Iterable[Batch], is_large: Callable[[Batch], bool]
) -> Iterator[Result]:
    """Each batch's result, in order. A large one is solved alone, to bound the memory."""
    threads = torch.get_num_threads()
    pool = ThreadPoolExecutor(
        LANES, initializer=torch.set_num_threads, initargs=(threads // LANES,)
    )
    running: deque[Future[Result]] = deque()
    try:
        for batch in batches:
            if is_large(batch):
                while running:
                    yield running.popleft().result()
                yield solve(batch)
            else:
                running.append(pool.submit(solve, batch))
            del batch  # or it would be held while the next is read
            if len(running) > LANES:
                yield running.popleft().result()
        while running:
            yield running.popleft().result()
    finally:
        pool.shutdown(cancel_futures=True)
        torch.set_num_threads(threads)  # the number that new threads start with
