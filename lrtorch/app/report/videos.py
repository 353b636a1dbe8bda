"""Each clip with its result drawn on it, from the stored files, so a resumed run has it too."""

from collections.abc import Iterable, Iterator
from fractions import Fraction
from itertools import chain, islice
from pathlib import Path

import numpy as np
from tqdm import tqdm

from lrtorch.app.console import complain
from lrtorch.app.inputs import Item, by_clip
from lrtorch.app.options.settings import Settings
from lrtorch.app.outputs.folder import Journal, OutputFolder, Record
from lrtorch.app.tasks import Task
from lrtorch.app.tasks.drawing import for_display, resized
from lrtorch.errors import InputError, MissingExtraError, import_extra
from lrtorch.io.decoding import decode, reader_for
from lrtorch.io.readers.video import VideoReader
from lrtorch.io.source import Array, Source

RATE = 25  # frames a second, for pictures that have no times
_TICK = Fraction(1, 90_000)
_BT709 = _LIMITED_RANGE = 1  # in FFmpeg's numbering


def filmed(task: Task, items: list[Item]) -> dict[str, list[Item]]:
    """The clips that get a video: all of a task that takes clips, and otherwise those of videos."""
    if task.clips:
        return by_clip(items)
    stacks = {item.source.path for item in items if item.source.frame is not None}
    videos = {path for path in stacks if reader_for(path) is VideoReader}
    return by_clip([item for item in items if item.source.path in videos])


def stored_planes(
    folder: OutputFolder, task: Task, record: Record, kinds: Iterable[str] = ()
) -> dict[str, Array]:
    names = {name.split("/")[0]: name for name in record.files}
    pictures = {
        kind: decode(Source(kind, folder.path(names[kind])), np.inf).colour
        for kind in kinds or task.folders
        if kind in names
    }
    return {kind: x[..., 0] if x.shape[2] == 1 else x for kind, x in pictures.items()}


def write_videos(
    folder: OutputFolder, task: Task, items: list[Item], settings: Settings
) -> list[str]:
    clips, names = filmed(task, items) if settings.input else {}, []
    journal = Journal(folder) if clips else None
    for clip, frames in clips.items():
        assert journal is not None
        shown = tqdm(frames, clip, unit="frame", disable=None, leave=False)
        try:
            with folder.writing(name := f"videos/{clip}.mp4") as path:
                _encode(path, _drawn(folder, task, journal, shown))
            names.append(name)
        except MissingExtraError as error:
            complain(f"videos/ was not written: {error}")
            break
        except InputError as error:
            complain(f"{name} was not written: {error}")
    return names


def _drawn(
    folder: OutputFolder, task: Task, journal: Journal, items: Iterable[Item]
) -> Iterator[tuple[float, Array]]:
    shape = None
    for number, item in enumerate(items):
        record = journal.get(item.source.name)
        if record is None or record.error:
            continue
        picture = decode(item.source, np.inf)
        image = for_display(task.interpret(picture).colour)
        # A video is at most 1,920 pixels wide or high.
        scale = min(1, 1920 / max(image.shape))
        shape = shape or tuple(
            max(2, 2 * round(side * scale / 2)) for side in image.shape[:2]
        )  # browsers need even sides
        image = image if image.shape[:2] == shape else resized(image, shape)
        planes = stored_planes(folder, task, record, [task.main_folder])
        yield (
            number / RATE if picture.time is None else picture.time,
            task.drawn(image, planes, record.detections),
        )


def _encode(path: Path, frames: Iterator[tuple[float, Array]]) -> None:
    av = import_extra("av", "video", "writing a video")
    ahead = list(islice(frames, 2))
    if not ahead:
        raise InputError("no frame has a result")
    begin = ahead[0][0]
    interval = (ahead[-1][0] - begin) or 1 / RATE
    rate = Fraction(1 / min(max(interval, 1e-3), 100)).limit_denominator(1001)
    with av.open(str(path), "w", format="mp4", options={"movflags": "+faststart"}) as container:
        stream = container.add_stream("h264", rate, {"preset": "superfast", "crf": "21"})
        stream.height, stream.width = ahead[0][1].shape[:2]
        stream.pix_fmt = "yuv420p"
        context = stream.codec_context
        stream.time_base = context.time_base = _TICK
        # A player guesses the colour matrix of a video that is not tagged.
        context.colorspace = context.color_primaries = context.color_trc = _BT709
        context.color_range = _LIMITED_RANGE
        last = -1
        for time, picture in chain(ahead, frames):
            frame = av.VideoFrame.from_ndarray(np.ascontiguousarray(picture), format="rgb24")
            frame = frame.reformat(
                format="yuv420p", dst_colorspace="ITU709", dst_color_range=_LIMITED_RANGE
            )
            last = max(last + 1, round((time - begin) / _TICK))
            frame.pts = last
            frame.time_base = _TICK
            container.mux(stream.encode(frame))
        container.mux(stream.encode())
