"""Which frames a video has, and when, from its packets alone. Headers miscount."""

from collections.abc import Callable
from itertools import pairwise
from typing import Any, NamedTuple

from lrtorch.errors import InputError
from lrtorch.io.readers.containers import packets_of
from lrtorch.io.source import CUT_SHORT

_INDEXED = ("mov", "matroska", "avi", "flv", "asf", "mxf")  # these state their length
_VP8_SHOWN = 0x10
REORDERING = 16  # the most frames by which a decoder moves one
_SLACK = 0.5  # seconds, by which a whole file may fall short of its stated length


class _Packet(NamedTuple):
    place: int  # in the file, among the stream's packets
    shown: float | None  # seconds
    decoded: float | None
    is_key: bool
    is_corrupt: bool


class Timeline(NamedTuple):
    numbers: dict[int, int]  # of each packet's frame, by the packet's place
    times: list[float]  # of each frame, in seconds from the first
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
        short = end + interval < stated - _SLACK or listed < stream.frames - 1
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
    return codec in ("vp8", "libvpx") and not memoryview(packet)[0] & _VP8_SHOWN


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
