"""A video's frames keep their numbers and times, whatever was done to the file."""

from pathlib import Path

import av
import numpy as np
import pytest

from lrtorch import InputError
from lrtorch.io.decoding import close_stacks, decode
from lrtorch.io.discovery import find_sources
from tests.io.test_video import numbered, read, write


def numbers_read(path):
    """What each frame's grey says its number is, or None where it fails; and the pictures."""
    pictures = []
    for source in find_sources("input", Path(path)):
        try:
            pictures.append(decode(source, 1e9))
        except InputError:
            pictures.append(None)
    close_stacks()
    return [x and round((x.colour.mean() - 20) / 8) for x in pictures], pictures


@pytest.mark.parametrize(
    ("name", "codec"),
    [
        *(("a.ts", "h264"), ("a.m2ts", "h264"), ("a.h264", "h264"), ("a.hevc", "hevc")),
        *(("a.avi", "h264"), ("a.mpg", "mpeg2video"), ("a.m2v", "mpeg2video"), ("a.wmv", "wmv2")),
        *(("a.flv", "flv"), ("a.mjpeg", "mjpeg"), ("a.nut", "ffv1"), ("a.y4m", "rawvideo")),
        *(("a.ivf", "libvpx-vp9"), ("a.mxf", "mpeg2video"), ("a.3gp", "mpeg4")),
    ],
)
def test_a_container_is_told_by_its_contents_and_keeps_order_and_times(name, codec, tmp_path):
    write(tmp_path / name, numbered(20), codec, "yuvj420p" if codec == "mjpeg" else "yuv420p")
    (tmp_path / name).rename(tmp_path / "recording.001")
    (tmp_path / "program.ts").write_text("export const answer = 42;")
    numbers, pictures = numbers_read(tmp_path)
    assert numbers == list(range(20))
    assert [x.time for x in pictures] == pytest.approx(np.arange(20) / 25, abs=1e-3)
    assert not pictures[0].notes


@pytest.mark.parametrize(
    ("name", "codec"),
    [("a.avi", "mjpeg"), ("a.mov", "png"), ("a.mp4", "h264"), ("a.mkv", "hevc"), ("a.avi", "h264")],
)
def test_a_damaged_frame_shifts_no_other(name, codec, tmp_path):
    def short_groups(stream):
        stream.codec_context.gop_size = 6

    grain = np.random.default_rng(0).integers(0, 3, (24, 48, 64, 3), np.uint8)
    layout = {"mjpeg": "yuvj420p", "png": "rgb24"}.get(codec, "yuv420p")
    write(path := tmp_path / name, numbered(24) + grain, codec, layout, prepare=short_groups)
    with av.open(str(path)) as container:
        lost = bytes(list(container.demux(video=0))[8])
    path.write_bytes(path.read_bytes().replace(lost, bytes(len(lost)), 1))
    numbers, _ = numbers_read(path)
    assert None in numbers[6:12]
    assert numbers[:6] + numbers[18:] == [*range(6), *range(18, 24)]


def test_recordings_joined_end_to_end_go_on_at_the_first_size(tmp_path):
    write(tmp_path / "a.ts", numbered(10))
    write(tmp_path / "b.ts", numbered(20, 96, 128)[10:])
    (path := tmp_path / "c.ts").write_bytes(
        b"".join(x.read_bytes() for x in sorted(tmp_path.iterdir()))
    )
    numbers, pictures = numbers_read(path)
    assert (numbers, {x.colour.shape for x in pictures}) == (list(range(20)), {(48, 64, 3)})
    assert [x.time for x in pictures] == pytest.approx(np.arange(20) / 25, abs=1e-3)
    assert "128 x 96" in pictures[10].notes[0]


@pytest.mark.parametrize("name", ["a.avi", "a.mkv", "a.ts"])
def test_dropped_frames_and_a_title_in_latin_1_are_no_fault(name, tmp_path):
    def titled(stream):
        stream.container.metadata["title"] = "Caf#"

    ticks = [0, 1, 2, 3, 30, 31]
    write(path := tmp_path / name, numbered(6), "mpeg4", ticks=ticks, prepare=titled)
    if name == "a.avi":
        path.write_bytes(path.read_bytes().replace(b"Caf#", b"Caf\xe9"))
    numbers, pictures = numbers_read(path)
    assert (numbers, pictures[0].notes) == (list(range(6)), ())
    assert [25 * x.time for x in pictures] == pytest.approx(ticks, abs=0.1)


def remux(source, target, first=0):
    """Copy the packets from the `first` key frame on, as `ffmpeg -c copy` does."""
    with av.open(source) as given, av.open(target, "w") as container:
        stream = container.add_stream_from_template(given.streams.video[0])
        packets = [packet for packet in given.demux() if packet.size]
        start = [at for at, packet in enumerate(packets) if packet.is_keyframe][first]
        for packet in packets[start:]:
            packet.stream = stream
            container.mux(packet)


def test_a_cut_through_open_groups_and_a_remuxed_avi_are_whole(tmp_path):
    def open_groups(stream):
        stream.codec_context.max_b_frames, stream.codec_context.gop_size = 2, 12

    write(tmp_path / "a.mp4", numbered(28), "mpeg4", prepare=open_groups)
    remux(tmp_path / "a.mp4", tmp_path / "cut.mkv", first=1)
    remux(tmp_path / "a.mp4", tmp_path / "a.avi")
    numbers = numbers_read(tmp_path / "cut.mkv")[0]
    assert 0 < numbers[0] <= 12
    assert np.abs(np.array(numbers) - range(numbers[0], 28)).max() <= 1
    assert [picture.notes for picture in read(tmp_path / "a.avi")] == [()] * 28


def test_hidden_frames_of_vp8_are_not_counted(tmp_path):
    write(tmp_path / "a.ivf", numbered(12), "libvpx")
    with av.open(tmp_path / "a.ivf") as container:
        fifth = [packet for packet in container.demux() if packet.size][5]
    stored = bytearray((tmp_path / "a.ivf").read_bytes())
    stored[stored.index(bytes(fifth))] &= ~0x10
    (tmp_path / "a.ivf").write_bytes(stored)
    assert numbers_read(tmp_path / "a.ivf")[0] == [*range(5), *range(6, 12)]
