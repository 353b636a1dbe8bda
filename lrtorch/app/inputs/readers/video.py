"""Video files, through PyAV."""

import re
from collections.abc import Iterator
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import Any

import numpy as np

from lrtorch.app.inputs.source import CUT_SHORT, Picture, Reader
from lrtorch.errors import InputError, import_extra

# FFmpeg is given an open file and one of these, so a playlist or script can open nothing else.
_DEMUXERS = {
    "mov": rb"....(ftyp(?!M4[ABP] |crx )|moov|mdat|wide)",
    "matroska": rb"\x1a\x45\xdf\xa3",
    "avi": rb"RIFF....AVI ",
}
_SLACK = 0.5  # seconds, by which a whole file may fall short of its stated length


def _demuxer(head: bytes) -> str | None:
    return next((name for name, mark in _DEMUXERS.items() if re.match(mark, head, re.DOTALL)), None)


class VideoReader(Reader):
    suffixes = (".mp4", ".m4v", ".mov", ".mkv", ".webm", ".avi")

    def __init__(self, path: Path) -> None:
        self.av, self.path, self.files = import_extra("av", "video", "video"), path, ExitStack()
        try:
            self._count(*self._open())
        finally:
            self.close()
        self.decoded: Iterator[Any] = iter(())
        self.next = self.frames or 0  # so the first read opens the file again

    def _open(self) -> tuple[Any, Any]:
        self.close()
        file = self.files.enter_context(self.path.open("rb"))
        kind, _ = _demuxer(file.read(16)), file.seek(0)
        try:
            container = self.files.enter_context(self.av.open(file, format=kind))
        except self.av.error.FFmpegError:
            raise InputError(CUT_SHORT) from None
        cover = self.av.stream.Disposition.attached_pic
        streams = [each for each in container.streams.video if not each.disposition & cover]
        if not streams:
            raise InputError("it holds no video")
        return container, streams[0]

    def _count(self, container: Any, stream: Any) -> None:
        """Headers miscount, so the packets are counted."""
        count, listed, end = 0, 0, 0.0
        with suppress(self.av.error.FFmpegError):
            for packet in container.demux():
                if packet.size and not packet.is_corrupt:
                    end = max(
                        end, float(((packet.pts or 0) + (packet.duration or 0)) * packet.time_base)
                    )
                    listed += packet.stream is stream
                    count += packet.stream is stream and not packet.is_discard
        if not count:
            raise InputError(CUT_SHORT)
        stated, self.rate = (container.duration or 0) / 1e6, float(stream.average_rate or 25)
        short = end < stated - _SLACK or listed < stream.frames - 1
        self.notes = (f"the file is cut short, and ends after {count} frames",) if short else ()
        self.frames, self.area = count, stream.width * stream.height
        self.stretch = float(stream.sample_aspect_ratio or 1)

    @staticmethod
    def recognises(head: bytes) -> bool:
        return _demuxer(head) is not None

    def pixels(self, frame: int) -> int:
        return int(self.area)

    def read(self, frame: int) -> Picture:
        if frame < self.next:
            self.decoded, self.next = self._decode(), 0
        while self.next <= frame:
            decoded, self.next = next(self.decoded, None), self.next + 1
            if decoded is None:
                raise InputError(CUT_SHORT)
            if self.next == 1:
                self.begin = decoded.time or 0
        return self._picture(decoded, frame)

    def _decode(self) -> Iterator[Any]:
        container, stream = self._open()
        stream.thread_type = "AUTO"
        with suppress(self.av.error.FFmpegError):
            for packet in container.demux(stream):
                with suppress(self.av.error.InvalidDataError):
                    yield from () if packet.is_corrupt else packet.decode()

    def _picture(self, decoded: Any, frame: int) -> Picture:
        deep, grey = decoded.format.components[0].bits > 8, decoded.format.name.startswith("gray")
        layout = ("gray16le" if deep else "gray") if grey else ("rgb48le" if deep else "rgb24")
        width = round(decoded.width * self.stretch)
        array = np.rot90(
            decoded.to_ndarray(format=layout, width=width), round(decoded.rotation / 90)
        )
        time = frame / self.rate if decoded.time is None else decoded.time - self.begin
        return Picture.of(array, time=time, lossy=True, notes=self.notes if frame == 0 else ())

    def close(self) -> None:
        self.files.close()
