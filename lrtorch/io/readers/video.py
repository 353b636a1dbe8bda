"""Video files, through PyAV: opening one safely, listing its frames, and decoding them."""

import re
from collections import deque
from collections.abc import Callable, Generator, Iterator
from contextlib import contextmanager, suppress
from itertools import islice, pairwise
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from lrtorch.errors import InputError, MissingExtraError, import_extra
from lrtorch.io.source import CUT_SHORT, Array, Picture, Reader

# Colour matrices, by their codes in H.273, that FFmpeg cannot turn into RGB.
_UNREAD_COLOURS = {
    8: "YCgCo",
    10: "BT.2020 of constant luminance",
    13: "constant luminance",
    14: "ICtCp",
}


class VideoReader(Reader):
    suffixes = (
        *(".mp4", ".m4v", ".mov", ".3gp", ".3g2", ".mkv", ".webm", ".avi", ".wmv", ".flv", ".f4v"),
        *(".m2ts", ".mpg", ".mpeg", ".m2v", ".vob", ".ogv", ".mxf", ".dv", ".nut", ".ivf", ".y4m"),
        *(".h264", ".264", ".h265", ".265", ".hevc", ".mjpeg", ".mjpg", ".dav", ".rmvb"),
    )
    shared = (".ts", ".mts", ".mod", ".asf", ".ogg", ".rm")

    def __init__(self, path: Path) -> None:
        self._av = import_extra("av", "video", "video")
        self._path = path
        with video_stream(path) as stream:
            self._area = stream.width * stream.height
            self._stretch = float(stream.sample_aspect_ratio or 1)
            if colours := _UNREAD_COLOURS.get(stream.codec_context.colorspace):
                raise InputError(
                    f"its colours are stored as {colours}, which lrtorch does not read; "
                    "convert it to BT.709, as FFmpeg's zscale filter does"
                )
            self._timeline = Timeline.of(stream, self._packets_a_frame(), self._decodable)
        self.frames = len(self._timeline.times)
        self._numbered = self._by_number()
        self._next = 0
        self._first: tuple[int, int, str] | None = None  # width, height and layout

    @staticmethod
    def recognises(head: bytes) -> bool:
        return any(re.match(mark, head, re.DOTALL) for mark in _MARKS)

    @staticmethod
    def holds_frames(path: Path) -> bool:
        """By FFmpeg's own probe, for a file whose first bytes do not say."""
        with suppress(InputError, MissingExtraError), video_stream(path) as stream:
            return bool(stream.width) and len(list(islice(packets_of(stream), 2))) == 2
        return False

    def pixels(self, frame: int) -> int:
        return int(self._area)

    def read(self, frame: int) -> Picture:
        if frame < self._next:
            self.close()
        decoded = next(islice(self._numbered, frame - self._next, None), None)
        self._next = frame + 1
        if decoded is None:
            raise InputError("this frame is damaged")
        notes = []
        if frame == 0 and self._timeline.is_cut_short:
            notes.append(f"the file is cut short, and ends after {self.frames} frames")
        assert self._first is not None
        width, height, layout = self._first
        if (decoded.width, decoded.height) != (width, height):
            size = f"{decoded.width} x {decoded.height}"
            notes.append(f"its size changed to {size}, and it was scaled to {width} x {height}")
        array = decoded.to_ndarray(
            format=layout,
            width=round(width * self._stretch),
            height=height,
            src_color_range=decoded.color_range,
        )
        time = self._timeline.times[frame]
        return Picture.of(_as_displayed(array, decoded), time=time, lossy=True, notes=tuple(notes))

    def close(self) -> None:
        self._numbered.close()
        self._numbered = self._by_number()
        self._next = 0

    def _by_number(self) -> Generator[Any, None, None]:
        """Each frame in its place, and None in that of one that was lost.

        A frame carries its packet's number. Where a file has no times of showing, those numbers are
        in the order of decoding, so a frame that is missing is looked for among the next few.
        """
        with video_stream(self._path) as stream:
            decoded = self._decoded(stream, self._timeline.numbers)
            reach = REORDERING if stream.codec_context.has_b_frames else 1
            waiting: deque[Any] = deque()
            seen: set[int] = set()
            for number in range(len(self._timeline.times)):
                while number not in seen and len(waiting) < reach:
                    if (frame := next(decoded, None)) is None:
                        break
                    self._first = self._first or (frame.width, frame.height, _layout(frame))
                    waiting.append(frame)
                    seen.add(number if frame.pts is None else frame.pts)
                if number in seen and not waiting:
                    waiting.extend(islice(decoded, 1))
                    seen.update(frame.pts for frame in waiting)
                yield waiting.popleft() if number in seen and waiting else None
                seen.discard(number)

    def _decoded(self, stream: Any, numbers: dict[int, int]) -> Iterator[Any]:
        """Threads over frames would report an error late, and lose sound frames with it."""
        stream.thread_type = "SLICE"
        for place, packet in enumerate(packets_of(stream)):
            packet.pts = numbers.get(place, -1)
            yield from self._frames_of(stream, packet)
        yield from self._frames_of(stream, None)

    def _frames_of(self, stream: Any, packet: Any) -> list[Any]:
        try:
            return [frame for frame in stream.codec_context.decode(packet) if frame.pts != -1]
        except self._av.error.FFmpegError:
            return []

    def _first_frames(self, stream: Any, count: int) -> list[Any]:
        """Each has its packet's place as its `pts`."""
        places = {place: place for place in range(4 * REORDERING)}
        return list(islice(self._decoded(stream, places), count))

    def _decodable(self) -> set[int]:
        with video_stream(self._path) as stream:
            return {frame.pts for frame in self._first_frames(stream, REORDERING)}

    def _packets_a_frame(self) -> int:
        """Two where each field of an interlaced frame has its own, as camcorders write them."""
        with video_stream(self._path) as stream:
            if stream.codec_context.name != "h264" or stream.container.format.name not in (
                "mpegts",
                "h264",
            ):
                return 1
            frames = self._first_frames(stream, 6)
        in_pairs = len({(frame.pts or 0) % 2 for frame in frames}) == 1
        return 2 if len(frames) == 6 and frames[0].interlaced_frame and in_pairs else 1


def _layout(frame: Any) -> str:
    """The pixel format that keeps the frame's depth."""
    deep = frame.format.components[0].bits > 8
    if frame.format.name.startswith("gray"):
        return "gray16le" if deep else "gray"
    return "rgb48le" if deep else "rgb24"


def _as_displayed(array: Array, frame: Any) -> Array:
    """Turned and mirrored by the frame's display matrix: x' = a x + c y, and y' = b x + d y."""
    matrix = frame.side_data.get("DISPLAYMATRIX")
    if matrix is None:
        return array
    a, b, _, c, d = np.frombuffer(bytes(matrix), np.int32)[:5].tolist()
    if abs(b) > abs(a):
        array = array.swapaxes(0, 1)
        a, d = c, b
    return array[:: -1 if d < 0 else 1, :: -1 if a < 0 else 1]


# FFmpeg's demuxers of files that hold their own frames. Playlists and scripts are not among them.
_DEMUXERS = (
    "mov,matroska,avi,mpegts,mpeg,asf,flv,live_flv,ogg,nut,mxf,gxf,lxf,dv,rm,wtv,nsv,ivf,swf,"
    "yuv4mpegpipe,h261,h263,h264,hevc,vvc,evc,mpegvideo,m4v,vc1,vc1test,av1,obu,apv,avs2,avs3,"
    "cavsvideo,dirac,dnxhd,mjpeg,mpjpeg,jpeg_pipe,mjpeg_2000,smjpeg,mxg,dhav,ifv,hxvs,cine,ser,"
    "nuv,flic,bink,smk,roq,ty,pva,kux,mtv"
)
# The first bytes of the commonest, by which a video is known even without PyAV.
_MARKS = (
    rb"....(ftyp(?!M4[ABP] |crx )|moov|mdat|wide)",
    rb"\x1a\x45\xdf\xa3",
    rb"RIFF....AVI ",
    rb"(....)?\x47.{187}(....)?\x47.{187}(....)?\x47",
    rb"\0\0\x01[\xba\xb3]",
    rb"FLV\x01[\x01\x05]",
    rb"YUV4MPEG2 ",
    rb"DKIF",
)


@contextmanager
def video_stream(path: Path) -> Iterator[Any]:
    """The file's first video stream. FFmpeg gets an open file, and may open nothing else."""
    av = import_extra("av", "video", "video")
    limits = {"format_whitelist": _DEMUXERS, "protocol_whitelist": "none"}
    with path.open("rb") as file:
        # FFmpeg would take a run of JPEGs for one picture, by its name or by its first frame.
        kind = "mjpeg" if file.read(3) == b"\xff\xd8\xff" else None
        file.seek(0)
        try:
            container = av.open(
                file, format=kind, container_options=limits, metadata_errors="replace"
            )
        except av.error.FFmpegError:
            raise InputError(CUT_SHORT) from None
        with container:
            cover = av.stream.Disposition.attached_pic
            streams = [each for each in container.streams.video if not each.disposition & cover]
            if not streams:
                raise InputError("it holds no video")
            if streams[0].codec_context is None:
                raise InputError("FFmpeg has no decoder for its video")
            yield streams[0]


def packets_of(stream: Any, with_others: bool = False) -> Iterator[Any]:
    """Those that hold data, as far as the file can be read."""
    av = import_extra("av", "video", "video")
    try:
        for packet in stream.container.demux(*([] if with_others else [stream])):
            if packet.size:
                yield packet
    except (av.error.FFmpegError, IndexError):  # the latter, of a stream that began in mid-file
        return


_INDEXED = ("mov", "matroska", "avi", "flv", "asf", "mxf")  # these state their length
REORDERING = 16  # the most frames by which a decoder moves one


class _Packet(NamedTuple):
    place: int  # in the file, among the stream's packets
    shown: float | None  # seconds
    decoded: float | None
    is_key: bool
    is_corrupt: bool


class Timeline(NamedTuple):
    numbers: dict[int, int]  # each packet's frame, by the packet's place
    times: list[float]  # each frame's time, in seconds from the first
    is_cut_short: bool

    @classmethod
    def of(cls, stream: Any, packets_a_frame: int, decodable: Callable[[], set[int]]) -> "Timeline":
        """Each packet that is to be shown is one frame, whether it can be decoded or not.

        `decodable` gives the places of the first few packets that do give a frame.
        """
        kind = stream.container.format.name.split(",")[0]
        interval = 1 / float(stream.guessed_rate or stream.average_rate or 25)
        packets, listed, end = _read(stream)
        while packets and packets[-1].is_corrupt:  # the file ends inside it
            packets.pop()
        if kind not in _INDEXED:
            packets = _from_first_key(packets)
        elif kind != "avi" and (leading := _leading(packets)):
            lost = leading - decodable()
            packets = [packet for packet in packets if packet.place not in lost]
        packets = packets[::packets_a_frame]
        if not packets:
            raise InputError(CUT_SHORT)
        if kind == "avi" or any(packet.shown is None for packet in packets):
            packets = _by_decoding_times(packets, interval)

        stated = (stream.container.duration or 0) / 1e6
        if kind == "avi":  # its count is of ticks, and includes the frames that were dropped
            listed = max(listed, round((end + interval) / stream.time_base))
        # A whole file may fall half a second short of its stated length.
        short = end + interval < stated - 0.5 or listed < stream.frames - 1
        return cls(*_in_order(packets, interval), is_cut_short=short and kind in _INDEXED)


def _read(stream: Any) -> tuple[list[_Packet], int, float]:
    """The packets that are to be shown, how many there are in all, and when any stream ends."""
    packets = []
    count = 0
    end = 0.0
    for packet in packets_of(stream, with_others=True):
        shown, decoded = (
            None if ticks is None else float(ticks * packet.time_base)
            for ticks in (packet.pts, packet.dts)
        )
        length = float((packet.duration or 0) * packet.time_base)
        end = max(end, (shown or decoded or 0) + length)
        if packet.stream is stream:
            if not (packet.is_discard or _is_hidden(packet, stream.codec_context.name)):
                packets.append(
                    _Packet(count, shown, decoded, packet.is_keyframe, packet.is_corrupt)
                )
            count += 1
    return packets, count, end


def _is_hidden(packet: Any, codec: str) -> bool:
    """VP8 stores frames that others refer to, and that are never shown. Their header says so."""
    show_frame_bit = 0x10
    return codec in ("vp8", "libvpx") and not memoryview(packet)[0] & show_frame_bit


def _leading(packets: list[_Packet]) -> set[int]:
    """The places of frames that follow the first, but are shown before it.

    In a file that was cut from a longer one, they may depend on frames that are gone.
    """
    first = (packets[0].shown or 0) if packets else 0
    # Matroska has no times before zero, so such frames may have none.
    return {x.place for x in packets[1:REORDERING] if x.shown is None or x.shown <= first}


def _from_first_key(packets: list[_Packet]) -> list[_Packet]:
    """A recording of a broadcast may begin with frames that depend on ones before it."""
    key = next((packet for packet in packets if packet.is_key), None)
    if key is None:
        return packets

    def is_leading(packet: _Packet) -> bool:
        if packet.shown is None or key.shown is None or packet.place > key.place + REORDERING:
            return packet.place < key.place
        is_new_recording = (packet.decoded or 0) < (key.decoded or 0)
        return packet.place < key.place or (packet.shown < key.shown and not is_new_recording)

    return [packet for packet in packets if not is_leading(packet)]


def _by_decoding_times(packets: list[_Packet], interval: float) -> list[_Packet]:
    """AVI has no times of showing, and a raw stream has no times at all."""
    if any(packet.decoded is None for packet in packets):
        packets = [each._replace(decoded=at * interval) for at, each in enumerate(packets)]
    return [packet._replace(shown=packet.decoded) for packet in packets]


def _in_order(packets: list[_Packet], interval: float) -> tuple[dict[int, int], list[float]]:
    numbers: dict[int, int] = {}
    times: list[float] = []
    for recording in _recordings(packets):
        ordered = sorted(recording, key=lambda packet: packet.shown or 0)
        offset = (times[-1] + interval if times else 0) - (ordered[0].shown or 0)
        damaged = [packet.place for packet in ordered if packet.is_corrupt]
        for packet in ordered:
            time = (packet.shown or 0) + offset
            # Beside damage, a gap in time is frames whose packets were lost with it.
            if times and any(abs(packet.place - place) <= 4 for place in damaged):
                lost = min(round((time - times[-1]) / interval) - 1, 250)
                times += [times[-1] + interval * (step + 1) for step in range(lost)]
            numbers[packet.place] = len(times)
            times.append(time)
    return numbers, times


def _recordings(packets: list[_Packet]) -> list[list[_Packet]]:
    """Where files were joined end to end, the clock starts again."""
    recordings = [[packets[0]]]
    for before, packet in pairwise(packets):
        if None not in (packet.decoded, before.decoded) and (packet.decoded or 0) < (
            before.decoded or 0
        ):
            recordings.append([])
        recordings[-1].append(packet)
    return recordings
