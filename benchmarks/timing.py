"""Timing a function, a peer at its best thread count, and the stages inside a model."""

import resource
import subprocess
import sys
import time
from collections import defaultdict
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from pkgutil import resolve_name
from statistics import median
from typing import Any
from unittest.mock import patch

import torch
from threadpoolctl import threadpool_limits

Work = Callable[[], Any]
THREADS = sorted({1, torch.get_num_threads()})


def now() -> float:
    if torch.cuda.is_available():
        torch.cuda.synchronize()
    return time.perf_counter()


def seconds(work: Work, repeats: int = 1) -> float:
    times = []
    for _ in range(repeats):
        start = now()
        work()
        times.append(now() - start)
    return min(times)


def alternating(*ours: Work, peer: Work, rounds: int = 5) -> list[float]:
    """The median seconds of each, over rounds in turn. The peer gets its best thread count."""

    def rested(work: Work) -> float:
        time.sleep(0.1)  # the last one's idle threads spin for a while, and would slow this one
        return seconds(work)

    def limited(count: int) -> float:
        with threadpool_limits(count):
            return rested(peer)

    for work in ours:
        work()
    best = min(THREADS, key=limited)
    times = [[*map(rested, ours), limited(best)] for _ in range(rounds)]
    return [median(column) for column in zip(*times, strict=True)]


def at_best_threads(work: Work, repeats: int = 1) -> float:
    times = []
    for count in THREADS:
        with threadpool_limits(count):
            times.append(seconds(work, repeats))
    return min(times)


@contextmanager
def stages(targets: dict[str, str], clock: Callable[[], float] = now) -> Iterator[dict[str, float]]:
    """Total how far the clock moves in each "module:attribute" function."""
    totals: dict[str, float] = defaultdict(float)

    def timed(stage: str, function: Any) -> Any:
        def wrapper(*args: Any, **kwargs: Any) -> Any:
            start = clock()
            result = function(*args, **kwargs)
            totals[stage] += clock() - start
            return result

        return wrapper

    with ExitStack() as stack:
        for stage, target in targets.items():
            wrapper = timed(stage, resolve_name(target))
            stack.enter_context(patch(target.replace(":", "."), wrapper))
        yield totals


def command(*words: Any, memory_cap: int | None = None) -> tuple[float, float, int]:
    """Seconds, peak resident gigabytes and exit status of a Python command."""
    # A child's peak would start from its parent's size, so a small process stands between.
    between = (
        "import resource, subprocess, sys;"
        "status = subprocess.run(sys.argv[1:], stdout=subprocess.DEVNULL).returncode;"
        "print(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss, status)"
    )

    def cap() -> None:
        if memory_cap is not None:
            resource.setrlimit(resource.RLIMIT_DATA, (memory_cap, memory_cap))

    start = time.perf_counter()
    line = [sys.executable, "-c", between, sys.executable, *map(str, words)]
    done = subprocess.run(line, stdout=subprocess.PIPE, preexec_fn=cap, check=True)
    peak, status = map(int, done.stdout.split())
    return (
        time.perf_counter() - start,
        peak / (1e9 if sys.platform == "darwin" else 1e9 / 1024),
        status,
    )
