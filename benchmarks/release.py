"""This checkout's speed against an earlier one's. The two take turns, in processes of their own.

git worktree add ../earlier COMMIT && ln -s ../conf ../earlier/lrtorch/conf
python -m benchmarks.release earlier=../earlier [exports=true]
"""

import os
import subprocess
import sys
import time
from pathlib import Path
from statistics import median
from tempfile import TemporaryDirectory, mkdtemp

from benchmarks.common import arguments, data_folder, show

_CASES = {  # the model, its data, the pictures, and how many go in at once
    "bfmn": ("bfmn", "ecssd", 64, 16),
    "bfmn, one photograph": ("bfmn", "ecssd", 32, 1),
    "salient_objects": ("salient_objects", "ecssd", 64, 16),
    "salient_objects, one photograph": ("salient_objects", "ecssd", 32, 1),
    "dnn_emr": ("dnn_emr", "ecssd", 32, 16),
    "rs12nipi": ("rs12nipi", "sirst", 16, 16),
    "small_targets": ("small_targets", "sirst", 64, 16),
    "pfe": ("pfe", "bsds", 8, 16),
    "pfe_ucm": ("pfe_ucm", "bsds", 8, 16),
    "regions": ("regions", "bsds", 8, 16),
}
_COMMANDS = {"the whole command": [], "the same with dataset=yolo": ["dataset=yolo"]}
_EXPORTED = "bfmn", "salient_objects", "small_targets"
_TIMED = """
import sys, lrtorch
from benchmarks.common import in_batches, load
from benchmarks.timing import seconds
for name, data, count, size in eval(sys.argv[1]).values():
    model, images = lrtorch.create_model(name), load(data, count)[0]
    model.predict(images[:2])
    print(seconds(lambda: [model.predict(x) for x in in_batches(images, size)], 3) / count)
"""


def python(checkout: Path, *words: str) -> str:
    environment = os.environ | {"PYTHONPATH": str(checkout)}
    line = [sys.executable, *words]
    return subprocess.check_output(line, cwd=checkout, env=environment, text=True)


def times_in(checkout: Path, scratch: str) -> list[float]:
    """Seconds a picture, for each case and then for the whole command."""
    times = [float(line) for line in python(checkout, "-c", _TIMED, repr(_CASES)).split()]
    photos = data_folder() / "ecssd/images"
    for words in _COMMANDS.values():
        start = time.perf_counter()
        python(
            checkout, "-m", "lrtorch", f"input={photos}", f"output={mkdtemp(dir=scratch)}", *words
        )
        times.append((time.perf_counter() - start) / len(list(photos.iterdir())))
    return times


def export_times_in(checkout: Path, scratch: str) -> list[float]:
    """Seconds for the whole command that writes each model's ONNX file."""
    times = []
    for name in _EXPORTED:
        words = f"model={name}", f"export={mkdtemp(dir=scratch)}/model.onnx", "size=480x640"
        start = time.perf_counter()
        python(checkout, "-m", "lrtorch", *words)
        times.append(time.perf_counter() - start)
    return times


if __name__ == "__main__":
    args = arguments(earlier="???", rounds=3, exports=False)
    timed = export_times_in if args.exports else times_in
    names = _EXPORTED if args.exports else [*_CASES, *_COMMANDS]
    checkouts = Path(__file__).parents[1], Path(args.earlier).absolute()
    # Outputs are deleted only at the end, since deleting files slows the next ones' creation.
    with TemporaryDirectory() as scratch:
        rounds = [[timed(each, scratch) for each in checkouts] for _ in range(args.rounds)]
    rows = []
    for at, name in enumerate(names):
        now, then = (1e3 * median(each[side][at] for each in rounds) for side in (0, 1))
        rows.append({"what": name, "ms": now, "earlier": then, "times as fast": then / now})
    show("Against the earlier checkout", rows)
