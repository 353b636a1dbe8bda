"""`foreground` from the command line: fitting, ignoring, and events."""

import sys
from pathlib import Path

import numpy as np
import pytest
from PIL import Image
from samples import iou, picture, rows

from lrtorch.app.tasks.foreground import ForegroundTask
from tests.foreground.test_foreground import WALK, scene
from tests.io.test_video import write

VISITS = [None] * 10 + WALK[:20] + [None] * 20 + WALK[40:55] + [None] * 10


def save(folder, planes, numbers=None):
    Path(folder).mkdir()
    for at in numbers or range(len(planes)):
        Image.fromarray(planes[at]).save(f"{folder}/{at:03}.png")


def frames_of(clip):
    return clip.permute(0, 2, 3, 1).contiguous().numpy()


def test_events_give_each_visit_in_the_whole_clips_frames_and_times(cli):
    write("street.mp4", frames_of(scene(VISITS)[0]))
    assert cli("model=foreground", "input=street.mp4", "frames=4:", "output=out")[0] == 0
    events = rows("out/events.csv")
    spans = [(x["clip"], int(x["first_frame"]), int(x["last_frame"])) for x in events]
    assert spans == [("street", 10, 29), ("street", 50, 64)]
    assert [float(events[1][key]) for key in ("start", "end")] == [50 / 25, 64 / 25]
    assert float(events[0]["largest_area"]) == pytest.approx(16 * 12 / (60 * 80), rel=0.2)


def test_the_report_lists_events_without_the_video_extra(cli, monkeypatch):
    save("in", frames_of(scene(VISITS)[0]))
    monkeypatch.setitem(sys.modules, "av", None)
    assert cli("model=foreground", "input=in", "output=out")[0] == 0
    page = Path("out/report.html").read_text()
    assert ("10 to 29" in page, "<button data-video" in page) == (True, False)


def test_an_ignored_region_gives_no_mask_and_no_event(cli):
    save("in", frames_of(scene(VISITS)[0]))
    ignored = np.zeros((60, 80), np.uint8)
    ignored[:, :36] = 255
    Image.fromarray(ignored).save("clock.png")
    words = "model=foreground", "input=in", "output=out"
    assert cli(*words, "ignore=clock.png")[0] == 0
    assert [x["first_frame"] for x in rows("out/events.csv")] == ["50"]
    assert not picture("out/maps/020.png")[:, :36].any()
    status, printed = cli(*words, "resume=true")
    assert (status, "ignore" in printed) == (2, True)


def test_a_fit_learns_what_a_few_masks_call_an_object(cli, monkeypatch):
    """These masks leave out the lower half of what moves, as one might a reflection."""
    monkeypatch.setattr(ForegroundTask, "schedule", ForegroundTask.schedule._replace(batch=3))
    clip, truth = scene(WALK)
    truth[:, 28:] = False
    save("in", frames_of(clip))
    save("labels", truth, range(2, 64, 10))
    words = "model=foreground", "input=in"
    status, printed = cli(*words, "labels=labels", "fit=mine.safetensors", "output=fitted")
    assert (status, "1 labels that were kept back" in printed) == (0, True), printed
    assert cli(*words, "head=mine.safetensors", "output=later")[0] == 0
    assert cli(*words, "head=none", "output=plain")[0] == 0
    assert np.array_equal(picture("fitted/maps/037.png"), picture("later/maps/037.png"))
    assert iou(picture("plain/masks/037.png"), truth[37]) < 0.6
    assert iou(picture("later/masks/037.png"), truth[37]) > 0.8
    assert cli("config=fitted/config.yaml", "output=again")[0] == 0


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("fit=h", "fit needs labels="),
        ("labels=truth", "labels needs input and fit"),
        ("labels=nowhere fit=h", "labels"),
        ("labels=truth fit=h head=none", "not both"),
        ("head=in/p0.png", "p0.png' cannot be read"),
        ("ignore=nothing.png", "nothing.png' is not a file"),
    ],
)
def test_a_wrong_call_is_named_before_any_work(words, message, cli, photos):
    status, printed = cli("model=foreground", "input=in", "output=out", *words.split())
    assert (status, message in printed) == (2, True), printed
    assert not Path("h").exists()
    assert not Path("out/maps").exists()
