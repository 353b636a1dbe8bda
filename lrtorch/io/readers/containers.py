"""The video containers that are read, and opening one safely."""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from lrtorch.errors import InputError, import_extra
from lrtorch.io.source import CUT_SHORT

# FFmpeg's demuxers of files that hold their own frames. Playlists and scripts are not among them.
_PLAIN = [
    "mov",
    "matroska",
    "avi",
    "mpegts",
    "mpeg",
    "asf",
    "flv",
    "live_flv",
    "ogg",
    "nut",
    "mxf",
    "gxf",
    "lxf",
    "dv",
    "rm",
    "wtv",
    "nsv",
    "ivf",
    "swf",
    "yuv4mpegpipe",
    "h261",
    "h263",
    "h264",
    "hevc",
    "vvc",
    "evc",
    "mpegvideo",
    "m4v",
    "vc1",
    "vc1test",
    "av1",
    "obu",
    "apv",
    "avs2",
    "avs3",
    "cavsvideo",
    "dirac",
    "dnxhd",
    "mjpeg",
    "mpjpeg",
    "jpeg_pipe",
    "mjpeg_2000",
    "smjpeg",
    "mxg",
    "dhav",
    "ifv",
    "hxvs",
    "cine",
    "ser",
    "nuv",
    "flic",
    "bink",
    "smk",
    "roq",
    "ty",
    "pva",
    "kux",
    "mtv",
]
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


def is_marked(head: bytes) -> bool:
    return any(re.match(mark, head, re.DOTALL) for mark in _MARKS)


@contextmanager
def video_stream(path: Path) -> Iterator[Any]:
    """The file's first video stream. FFmpeg gets an open file, and may open nothing else."""
    av = import_extra("av", "video", "video")
    limits = {"format_whitelist": ",".join(_PLAIN), "protocol_whitelist": "none"}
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
