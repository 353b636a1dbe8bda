"""Small moving targets: the aligned frames are of low rank, and targets are sparse."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from lrtorch.errors import InputError, check_part
from lrtorch.imaging.clips import Blocks, as_ignored, each_clip
from lrtorch.imaging.model import ImageModel, Prediction
from lrtorch.imaging.objects import Objects, WithObjects
from lrtorch.infrared.detection import Detections, describe, objects_in
from lrtorch.infrared.model import InfraredModel
from lrtorch.infrared.sensor import as_grey
from lrtorch.infrared.temporal import AHEAD, BEHIND, Neighbourhood, Temporal, band_passed, mended
from lrtorch.infrared.tracks import LAG, Array, Sighting, Tracker, Tracks
from lrtorch.infrared.windows import REACH, Windows, peaks
from lrtorch.ops.devices import full_precision, on_host
from lrtorch.parts import Unused, parameters_of
from lrtorch.penalties import Problem, Term
from lrtorch.penalties.spectral import SpectralPenalty
from lrtorch.solvers import Status

# So many frames are taken in together.
_BLOCK = 8


@dataclass(frozen=True)
class TrackedDetections(Detections):
    """`score` is in standard deviations, and 0 where a gap was bridged or the target hovers."""

    track: Tensor  # (k,), from 1
    trails: list[Array]  # each (n, 2): where the target has been on the ground, in this frame


@dataclass(frozen=True)
class MovingTargets(Prediction, WithObjects):
    """What `MovingTargetsModel.predict` returns. Its status has a value for each frame.

    Attributes:
        map: (T, 1, H, W) in [0, 1]: what moves, before tracking.
        mask: booleans, true on the tracked targets.
        detections: for each frame, a `Detections` that also has each target's `track`.
        aligned: (T,), false where the single-frame detector stood in.
        defects: (H, W), the stuck and blinking pixels found so far.
        stripes: (W,), the columns' offsets, in the frames' units.
        objects: the detections again, as each frame's masks, boxes and scores.
    """

    mask: Any
    detections: Any
    aligned: Any
    defects: Any
    stripes: Any

    def objects_of(self, at: int) -> Objects:
        """The targets of the frame at this place, as a plane of numbers."""
        return objects_in(self._plane(self.mask, at), self.detections[at], False)


@InfraredModel.register  # it was released as one, and programs may ask
class MovingTargetsModel(ImageModel):
    """Finds and tracks small moving targets. `create_model` builds one from its config.

    A frame and its aligned neighbours are the columns of X = L + S + N. The peaks of S are linked
    into tracks.

    Args:
        temporal: how a frame's background is found.
        tracker: how peaks are linked.
        **single_frame: the parts of an `InfraredModel`, which stands in where alignment fails.
    """

    task = "sequences"
    filter = "tophat"
    _keywords_go_to = InfraredModel
    low_rank: SpectralPenalty
    sparse: Term
    dark: bool

    def __init__(self, temporal: Temporal, tracker: Tracker, **single_frame: Any) -> None:
        super().__init__()
        for name, part in InfraredModel(**single_frame).arguments().items():
            setattr(self, name, part)
        check_part("low_rank", self.low_rank, SpectralPenalty)
        check_part("temporal", temporal, Temporal)
        check_part("tracker", tracker, Tracker)
        self.temporal = temporal
        self.tracker = tracker

    def single_frame(self) -> InfraredModel:
        """The model that stands in where frames cannot be aligned."""
        names = [each.name for each in parameters_of(InfraredModel)]
        return InfraredModel(**{name: getattr(self, name) for name in names})

    def unused_settings(self) -> Iterator[Unused]:
        """The settings that have no effect under the others."""
        yield Unused(
            "low_rank.weight low_rank.method low_rank.rank sparse.weight sparse.nonnegative "
            "sparse.q sparse.epsilon patches solver detector repair filter head min_probability",
            "on frames that can be aligned, where the noise sets each term's step",
            "use tracker.threshold",
        )

    def forward(self, images: Any) -> Any:
        """The `map` of `predict`.

        Args:
            images: its `clips`.
        """
        return self.predict(images).map

    def predict(self, clips: Any, ignore: Any = None) -> MovingTargets:
        """Find and track the small targets that move.

        Args:
            clips: a clip (T, C, H, W), a batch (B, T, C, H, W), or a list of clips.
            ignore: a mask (H, W), true where to leave the frames out of the fit and the result.

        Returns:
            A `MovingTargets`, with a map, a mask and the detections of each frame.
        """
        return each_clip(lambda clip: self.stream(ignore).push(clip, last=True), clips)

    def decomposition(self, images: Any) -> Any:
        """Raises InputError, since no one matrix holds the clip.

        Args:
            images: a clip.
        """
        raise InputError(
            "moving_targets fits each frame to its own neighbours, so it has no one decomposition; "
            "single_frame().decomposition(frames) gives that of its single-frame model"
        )

    def stream(self, ignore: Any = None) -> "TargetStream":
        """A stream to `push` frames to, for a camera. Its results equal those of `predict`.

        Args:
            ignore: a mask (H, W), true where to leave the frames out.
        """
        return TargetStream(self, ignore)


class _Judged(NamedTuple):
    band: Tensor  # (H, W)
    soft: Tensor
    aligned: bool
    status: Status


class TargetStream:
    """Tracks targets in frames that arrive in order. `MovingTargetsModel.stream` makes one."""

    delay = _BLOCK - 1 + AHEAD + LAG  # the most frames that a result waits for

    def __init__(self, model: MovingTargetsModel, ignore: Any = None) -> None:
        self._ignore = ignore
        self._model = model
        self._input = Blocks(_BLOCK)
        self._window = Neighbourhood()
        self._tracks = Tracks(model.tracker)
        self._judged: dict[int, _Judged] = {}
        self._faint: Any = 0
        self._next = 0  # to be judged
        self._defects = torch.zeros((), dtype=torch.bool)
        self._stripes = torch.zeros(())

    def push(self, frames: Tensor, last: bool = False) -> MovingTargets:
        """Take (T, C, H, W), or one (C, H, W). Returns the results that are ready, maybe none."""
        ready = [each for block in self._input.push(frames) for each in self._advance(block)]
        return self._result(ready + self._rest() if last else ready)

    def flush(self) -> MovingTargets:
        """The results that were still waiting."""
        return self._result(self._rest())

    def _rest(self) -> list[tuple]:
        return [
            *(x for block in self._input.flush() for x in self._advance(block)),
            *self._advance(None),
        ]

    def _advance(self, block: Tensor | None) -> list[tuple]:
        model = self._model
        window = self._window
        output_device = self._input.none.device
        device = model.device_for(self._input.none)
        with torch.no_grad(), full_precision(device):
            if block is not None:
                self._ignore = as_ignored(self._ignore, block)
                if self._ignore is not None:  # as if the sensor had no data there
                    block = block.float().masked_fill(self._ignore.to(block.device), torch.nan)
                grey, present, _ = as_grey(block.to(device), model.dark, repair=False)
                window.add(grey.float(), present)
                self._defects = window.broken | self._defects
                self._stripes = self._stripes + window.stripes.sum((0, 1))
            ahead, lag = (0, 0) if block is None else (AHEAD, LAG)
            if due := range(self._next, window.count - ahead):
                self._judge(due)
            times = [time for time in self._judged if time < self._next - lag]
            ready = list(self._outlined(times, output_device)) if times else []
        window.forget(self._next - BEHIND)
        return ready

    def _judge(self, times: range) -> None:
        window = self._window
        model = self._model
        grey = mended(torch.stack([window.frames[time].grey for time in times]), window.broken)
        band, _ = band_passed(grey)
        near = [window.neighbours(time, model.temporal.neighbours) for time in times]
        scores = self._less_pattern(self._scores(band, near))
        for plane, time in zip(scores, times, strict=True):
            plane *= 1 if (present := window.frames[time].present) is None else present
        soft, found = self._sightings(scores)
        statuses = [Status.at_once(band[:1])] * len(times)
        if lost := [at for at, neighbours in enumerate(near) if neighbours is None]:
            single = model.single_frame().predict(grey[lost, None] * (-1 if model.dark else 1))
            soft[lost] = single.map[:, 0]
            for row, (place, each) in enumerate(zip(lost, single.detections, strict=True)):
                found[place] = _on_host(torch.cat([each.centroid, each.score[:, None]], 1))
                statuses[place] = Status(*(x[row, None] for x in single.status))
        for place, (time, plane) in enumerate(zip(times, band.cpu().numpy(), strict=True)):
            aligned = near[place] is not None
            self._tracks.step(time, found[place], window.motion(time), plane, aligned)
            self._judged[time] = _Judged(band[place], soft[place], aligned, statuses[place])
        self._next = times.stop

    def _sightings(self, scores: Tensor) -> tuple[Tensor, list[Array]]:
        """The map of what the sparse term keeps, and each frame's peaks in it: x, y and score."""
        problem = Problem(scores / self._model.tracker.threshold)
        height, width = scores.shape[1:]
        sparse = self._model.sparse
        step = sparse.step_that_cuts(scores.new_ones(1, 1, 1))
        kept = sparse.block(problem).step(None, problem.data, step, problem).value.relu()
        # A frame gets a peak for every 2,048 pixels.
        at, real = peaks(scores, kept, max(16, height * width // 2048))
        table = torch.stack([at % width, at // width, scores.flatten(1).gather(1, at), real], -1)
        # The map is one half at two thresholds over the threshold.
        return kept / (kept + 2), [x[x[:, 3] > 0, :3] for x in _on_host(table)]

    def _less_pattern(self, scores: Tensor) -> Tensor:
        """Take away faint defects, which recur in one place.

        A target that the camera follows recurs too, so no more than the threshold is taken.
        """
        most = self._model.tracker.threshold
        recurring = scores.clamp(-most, most).mean(0)
        self._faint += (recurring - self._faint) * min(1, len(scores) / BEHIND)
        return scores.sub_(self._faint)

    def _scores(self, band: Tensor, near: list[tuple[list[int], Array] | None]) -> Tensor:
        model = self._model
        scores = torch.zeros_like(band)
        every = [(at, *neighbours) for at, neighbours in enumerate(near) if neighbours is not None]
        # On the CPU, 2^17 pixels of frames at a time fit the cache.
        size = max(1, 2**17 // band[0].numel()) if on_host(band) else len(band)
        for first in range(0, len(every), size):
            places, times, maps = zip(*every[first : first + size], strict=True)
            others = torch.stack(
                [self._window.frames[t].band for neighbours in times for t in neighbours]
            )
            scores[[*places]] = model.temporal(
                band[[*places]],
                others.unflatten(0, (len(places), -1)),
                torch.as_tensor(np.stack(maps)).to(band),
                model.low_rank,
            )
        return scores

    def _outlined(self, times: list[int], output_device: torch.device) -> Iterator[tuple]:
        judged = [self._judged.pop(time) for time in times]
        grey = torch.stack([self._window.frames[time].grey for time in times])
        band = torch.stack([x.band for x in judged])
        soft = torch.stack([x.soft for x in judged])
        settled = [self._tracks.settle(time, band.shape[1:]) for time in times]
        if self._ignore is not None:  # a track may be bridged across it
            hidden = self._ignore.cpu()
            settled = [
                [x for x in targets if not hidden[round(x[1].y), round(x[1].x)]]
                for targets in settled
            ]
        table = np.full((len(times), max(1, *map(len, settled)), len(Sighting._fields)), -1.0)
        for rows, targets in zip(table, settled, strict=True):
            rows[: len(targets)] = np.reshape([seen for _, seen, _ in targets], (-1, 3))
        x, y, scores = torch.as_tensor(table).to(band).unbind(-1)
        peak = (y.round().long() * band.shape[2] + x.round().long()).clamp_min(0)
        windows = Windows.around(peak, [band.shape[1:]], band.dtype)
        own, moving = (_over_centre(windows.cut(planes)) for planes in (band, soft))
        core = F.pad(band.new_ones(3, 3), (REACH - 1,) * 4)  # what hovers does not move
        shape = own.minimum(core.maximum(moving * (scores > 0)[..., None, None]))
        # A target is outlined at 35% of its peak.
        blob = windows.blob(shape, torch.full_like(x, 0.35))
        columns = [c.to(output_device) for c in describe(windows, windows.cut(grey), blob, scores)]
        masks = windows.paint(blob * (scores >= 0)[..., None, None], band).to(output_device)
        if self._ignore is not None:
            masks = masks & ~self._ignore.to(output_device)
        for at, (each, targets) in enumerate(zip(judged, settled, strict=True)):
            numbers = torch.tensor(
                [number for number, *_ in targets], dtype=torch.long, device=output_device
            )
            own_columns = vars(Detections(*columns).first(at, len(targets)))
            found = TrackedDetections(**own_columns, track=numbers, trails=[x[2] for x in targets])
            yield each.soft[None, None].to(output_device), masks[at, None, None], found, each

    def _result(self, ready: list[tuple]) -> MovingTargets:
        none = self._input.none[:, :1]
        maps, masks, found, judged = zip(*ready, strict=True) if ready else ((),) * 4
        statuses = [Status.at_once(none.float()), *(each.status for each in judged)]
        status = (torch.cat([x.to(none.device) for x in xs]) for xs in zip(*statuses, strict=True))
        return MovingTargets(
            torch.cat([none.float(), *maps]),
            **dict(zip(Status._fields, status, strict=True)),
            mask=torch.cat([none.bool(), *masks]),
            detections=list(found),
            aligned=torch.tensor([x.aligned for x in judged], dtype=torch.bool, device=none.device),
            defects=self._defects.to(none.device),
            stripes=self._stripes.to(none.device)
            / max(self._window.count, 1)
            * (-1 if self._model.dark else 1),
        )


def _on_host(table: Tensor) -> Array:
    return table.cpu().double().numpy()


def _over_centre(windows: Tensor) -> Tensor:
    return windows / windows[..., REACH, REACH, None, None].clamp_min(1e-20)
