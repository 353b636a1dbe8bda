"""This checkout's speed against an earlier one's. The two take turns, in processes of their own.

git worktree add ../earlier COMMIT && ln -s ../conf ../earlier/lrtorch/conf
python -m benchmarks.release earlier=../earlier
"""

import os
import subprocess
import sys
import time
from pathlib import Path
from statistics import median
from tempfile import TemporaryDirectory

from benchmarks.common import arguments, data_folder, show

_ROUNDS = 3
_CASES = {
    "bfmn": ("ecssd", 64),
    "salient_objects": ("ecssd", 64),
    "small_targets": ("sirst", 64),
    "pfe_ucm": ("bsds", 16),
}
_TIMED = """
import sys, lrtorch
from benchmarks.common import in_batches, load
from benchmarks.timing import seconds
for name, (data, count) in eval(sys.argv[1]).items():
    model, images = lrtorch.create_model(name), load(data, count)[0]
    model.predict(images[:2])
    print(seconds(lambda: [model.predict(x) for x in in_batches(images)], 2) / count)
"""


def python(checkout: Path, *words: str) -> str:
    environment = os.environ | {"PYTHONPATH": str(checkout)}
    line = [sys.executable, *words]
    return subprocess.check_output(line, cwd=checkout, env=environment, text=True)


def times_in(checkout: Path) -> list[float]:
    """Seconds a picture, for each case and then for the whole command."""
    times = [float(line) for line in python(checkout, "-c", _TIMED, repr(_CASES)).split()]
    photos = data_folder() / "ecssd/images"
    with TemporaryDirectory() as out:
        start = time.perf_counter()
        python(checkout, "-m", "lrtorch", f"input={photos}", f"output={out}")
        return [*times, (time.perf_counter() - start) / len(list(photos.iterdir()))]


if __name__ == "__main__":
    checkouts = Path(__file__).parents[1], Path(arguments(earlier="???").earlier).absolute()
    rounds = [[times_in(checkout) for checkout in checkouts] for _ in range(_ROUNDS)]
    rows = []
    for at, name in enumerate([*_CASES, "the whole command"]):
        now, then = (1e3 * median(each[side][at] for each in rounds) for side in (0, 1))
        rows.append({"what": name, "ms": now, "earlier": then, "times as fast": then / now})
    show("Against the earlier checkout", rows)
