"""Video files, through PyAV."""

from collections import deque
from collections.abc import Generator, Iterator
from contextlib import suppress
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np

from lrtorch.errors import InputError, MissingExtraError, import_extra
from lrtorch.io.readers.containers import is_marked, packets_of, video_stream
from lrtorch.io.readers.timeline import REORDERING, Timeline
from lrtorch.io.source import Array, Picture, Reader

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
        return is_marked(head)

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
