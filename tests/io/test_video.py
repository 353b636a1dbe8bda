"""Video files: their pixels, and runs on them."""

import json
import sys
from fractions import Fraction
from pathlib import Path

import av
import numpy as np
import pytest
from PIL import Image
from samples import iou, object_photo, picture, rows

from lrtorch.io.decoding import close_stacks, decode
from lrtorch.io.discovery import find_sources
from lrtorch.io.samples import demo_sequence
from tests.foreground.test_foreground import WALK, scene

CLIP, TRUTH = scene(WALK)
FRAMES = CLIP.permute(0, 2, 3, 1).contiguous().numpy()
PHOTOS = [object_photo(seed)[0] for seed in range(4)]


def write(path, frames, codec="h264", layout="yuv420p", ticks=None, prepare=None):
    with av.open(str(path), "w") as container:
        stream = container.add_stream(codec, 25, {"crf": "8"})
        (stream.height, stream.width), stream.pix_fmt = frames[0].shape[:2], layout
        (prepare or id)(stream)
        for at, array in enumerate(frames):
            frame = av.VideoFrame.from_ndarray(array, format="rgb24" if array.ndim == 3 else layout)
            frame.pts, frame.time_base = ticks[at] if ticks else at, Fraction(1, 25)
            container.mux(stream.encode(frame))
        container.mux(stream.encode())


def read(path):
    pictures = [decode(source, 1e9) for source in find_sources("input", Path(path))]
    close_stacks()
    return pictures


@pytest.mark.parametrize(
    ("name", "codec", "layout"),
    [
        ("a.mp4", "h264", "yuv420p"),
        ("a.mov", "hevc", "yuv420p"),
        ("a.webm", "libvpx-vp9", "yuv420p"),
        ("a.avi", "mjpeg", "yuvj420p"),
    ],
)
def test_each_codec_gives_its_frames_in_full_range(name, codec, layout, tmp_path):
    write(tmp_path / name, PHOTOS, codec, layout)
    found = read(tmp_path / name)
    assert np.abs(np.array([x.colour for x in found], float) - PHOTOS).mean() < 5
    assert not found[0].notes


def test_depth_and_uneven_times_are_kept(tmp_path):
    deep = [photo[..., 0].astype("u2") * 50 + 7 for photo in PHOTOS]
    write(tmp_path / "a.mkv", deep, "ffv1", "gray16le", ticks=[0, 1, 5, 30])
    found = read(tmp_path / "a.mkv")
    np.testing.assert_array_equal([x.colour[..., 0] for x in found], deep)
    assert [x.time for x in found] == pytest.approx([0, 0.04, 0.2, 1.2])


def test_rotation_and_wide_pixels(tmp_path):
    def wide(stream):
        stream.codec_context.sample_aspect_ratio = Fraction(3, 2)

    write(tmp_path / "wide.mp4", PHOTOS, prepare=wide)
    assert read(tmp_path / "wide.mp4")[0].colour.shape == (96, 192, 3)
    write(tmp_path / "a.mp4", PHOTOS)
    # The track's matrix, as a phone held upright writes it: a quarter turn clockwise.
    data = bytearray((tmp_path / "a.mp4").read_bytes())
    at = data.index(b"tkhd") + 44
    data[at : at + 20] = np.array([0, 2**16, 0, -(2**16), 0], ">i4").tobytes()
    (tmp_path / "a.mp4").write_bytes(data)
    assert np.abs(read(tmp_path / "a.mp4")[0].colour - np.rot90(PHOTOS[0], -1) * 1.0).mean() < 5


def test_bad_files_are_named_and_a_script_opens_nothing(cli, monkeypatch):
    Path("in").mkdir()
    write("whole.mkv", FRAMES, "mjpeg", "yuvj420p")
    Path("in/cut.mkv").write_bytes((data := Path("whole.mkv").read_bytes())[: len(data) // 2])
    Path("in/script.mp4").write_text("ffconcat version 1.0\nfile ../whole.mkv\n")
    with av.open("in/sound.mkv", "w") as container:
        frame = av.AudioFrame.from_ndarray(np.zeros((1, 800), "i2"), "s16", "mono")
        frame.sample_rate = 8000
        container.mux(container.add_stream("pcm_s16le", 8000, layout="mono").encode(frame))
    status, printed = cli("model=foreground", "input=in", "output=out")
    assert (status, "cut short" in printed, "holds no video" in printed) == (1, True, True)
    table = rows("out/results.csv")
    assert {row["name"] for row in table if row["status"] == "failed"} == {"script", "sound"}
    assert 20 < len(table) < 45
    monkeypatch.setitem(sys.modules, "av", None)
    assert "'video' extra" in cli("input=whole.mkv", "output=none")[1]


def test_a_video_is_scored_as_cdnet_does_and_drawn(cli):
    write("walk.mp4", FRAMES)
    Path("set/groundtruth").mkdir(parents=True)
    Path("set/temporalROI.txt").write_text("11 64")
    for at in range(5, 64):  # the first five of these are wrong, and outside the scored part
        Image.fromarray(TRUTH[at] ^ (at < 10)).save(f"set/groundtruth/gt{at + 1:06}.png")
    status, printed = cli(
        "model=foreground", "input=walk.mp4", "truth=set/groundtruth", "output=out"
    )
    assert (status, "not scored" in printed) == (0, False)
    assert json.loads(Path("out/metrics.json").read_text())["f"] > 0.88
    assert float(rows("out/results.csv")[50]["time"]) == 2
    assert picture("out/backgrounds/walk.png").shape == (60, 80, 3)
    assert [x.time for x in read("out/videos/walk.mp4")] == pytest.approx(np.arange(64) / 25)
    assert 'src="videos/walk.mp4"' in Path("out/report.html").read_text("utf-8")


@pytest.mark.parametrize("model", ["bfmn", "rs12nipi_fast", "wsc"])
def test_any_model_takes_a_part_of_a_video(cli, model):
    write("a.mp4", PHOTOS)
    assert cli(f"model={model}", "input=a.mp4", "frames=1::2", "output=out")[0] == 0
    assert [row["name"] for row in rows("out/results.csv")] == ["a/0001", "a/0003"]
    assert len(read("out/videos/a.mp4")) == 2


def test_a_long_folder_is_streamed_in_order_and_resumes_inside(cli, monkeypatch):
    monkeypatch.setattr("lrtorch.app.execution.pipeline._HELD_PIXELS", 1)
    Path("in").mkdir()
    for at, frame in enumerate(FRAMES):
        Image.fromarray(frame if at != 3 else frame[:20]).save(f"in/{at}.png")
    status, printed = cli("model=foreground", "input=in", "output=out")
    assert (status, "3.png: it is 80 x 20" in printed) == (1, True)
    assert [row["name"] for row in rows("out/results.csv")] == list(map(str, range(64)))
    kept, lost = Path("out/masks/40.png").stat().st_mtime_ns, Path("out/masks/60.png")
    before = picture(lost)
    assert iou(before, TRUTH[60]) > 0.8
    lost.unlink()
    cli("model=foreground", "input=in", "output=out", "resume=true")
    np.testing.assert_array_equal(picture(lost), before)
    assert Path("out/masks/40.png").stat().st_mtime_ns == kept


def numbered(count, height=48, width=64):
    """Frames whose grey level tells their number."""
    return [np.full((height, width, 3), 20 + 8 * number, np.uint8) for number in range(count)]


@pytest.mark.parametrize("matrix", [(-1, 0, 0, 1), (1, 0, 0, -1), (0, 1, 1, 0), (0, -1, -1, 0)])
def test_a_mirroring_display_matrix_sends_each_pixel_where_it_says(matrix, tmp_path):
    frame = np.zeros((32, 48, 3), np.uint8)
    frame[2:6, 10:14] = 255
    write(path := tmp_path / "a.mp4", [frame] * 2)
    data = bytearray(path.read_bytes())
    at, (a, b, c, d) = data.index(b"tkhd") + 44, matrix
    data[at : at + 20] = (np.array([a, b, 0, c, d]) * 2**16).astype(">i4").tobytes()
    path.write_bytes(data)
    shown = read(path)[0].colour[..., 0]
    x, y = 11.5 - 23.5, 3.5 - 15.5  # from the centre
    found = np.mean(np.nonzero(shown > 128), 1) - (np.array(shown.shape) - 1) / 2
    assert found == pytest.approx([b * x + d * y, a * x + c * y])


def test_the_drawn_video_is_tagged_and_tracks_count_the_sources_frames(cli):
    frames, places = demo_sequence(40)
    write("a.mkv", list(frames), "ffv1", "gray")
    assert cli("model=moving_targets", "input=a.mkv", "frames=12:", "output=out")[0] == 0
    number, _, left, _, width = np.loadtxt("out/tracks/a.txt", delimiter=",")[:, :5].T
    true = places[number.astype(int) - 1, :, 0]
    assert np.abs(true - (left - 1 + (width - 1) / 2)[:, None]).min(1).mean() < 1
    write("b.mkv", [np.full((32, 32, 3), (40, 190, 60), np.uint8)] * 3, "ffv1", "bgr0")
    cli("model=foreground", "input=b.mkv", "output=green")
    with av.open("green/videos/b.mp4") as container:
        frame = next(container.decode(video=0))
    shown = frame.to_ndarray(format="rgb24", src_colorspace="ITU709")[16, 16]
    assert (frame.colorspace, shown.tolist()) == (1, pytest.approx((40, 190, 60), abs=4))


def test_a_clip_with_no_scored_pixel_has_no_score_and_stays_out_of_the_mean(cli):
    for clip, code in (("seen", 255), ("unseen", 85)):
        for folder in ("in", "truth"):
            Path(folder, clip).mkdir(parents=True)
        for at in range(8):
            Image.fromarray(FRAMES[0]).save(f"in/{clip}/{at}.png")
            Image.new("L", (80, 60), code).save(f"truth/{clip}/{at}.png")
    printed = cli("model=foreground", "input=in", "truth=truth", "output=both")[1]
    assert (json.loads(Path("both/metrics.json").read_text())["f"], "unseen" in printed) == (
        0,
        True,
    )
    printed = cli("model=foreground", "input=in/unseen", "truth=truth/unseen", "output=one")[1]
    assert (json.loads(Path("one/metrics.json").read_text())["f"], "no f" in printed) == (
        None,
        True,
    )
    Path("a.csv").write_text("frame,x,y\n-,[px],[px]\n1,,\n")
    assert cli("model=moving_targets", "input=in/seen", "truth=a.csv", "output=none")[0] == 0
    assert json.loads(Path("none/metrics.json").read_text())["pd"] is None


def test_colours_that_cannot_be_read_are_named_once(cli):
    write("a.mkv", numbered(8), "ffv1", prepare=lambda x: setattr(x.codec_context, "colorspace", 8))
    status, said = cli("model=foreground", "input=a.mkv", "output=out")
    assert (status, said.count("YCgCo")) == (1, 1)
