"""Linking each frame's few candidates into tracks. It runs on the host."""

from dataclasses import dataclass, field
from itertools import count
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.optimize import linear_sum_assignment

from lrtorch.errors import check_number

Array = NDArray[Any]
# A track is confirmed or dropped within so many frames.
LAG = 8
# A track is sought within so many pixels of where it is expected, and one more for each frame
# unseen.
_GATE = 2.5
# A frame's score is capped at so many thresholds, so that one flash cannot make a track.
_MOST_SCORE = 3
# A track loses so much evidence in each frame in which it is not seen.
_MISS = 2.0


class Sighting(NamedTuple):
    """Where a target was in one frame."""

    x: float
    y: float
    score: float  # standard deviations; 0 where a gap was bridged


@dataclass
class Track:
    """Places are in the latest frame's pixels, carried along with the ground."""

    path: Array  # (n, 2), the latest last
    velocity: Array  # over the ground
    brightness: float
    sightings: dict[int, tuple[Sighting, Array]]  # with their trails, until they are settled
    evidence: float
    score: float
    hits: int = 1
    travel: float = 0.0
    confirmed: bool = False
    number: int = 0
    unseen_at: list[Array] = field(default_factory=list)  # its path, in each frame of a gap

    @property
    def unseen(self) -> int:
        """The frames since it was last seen."""
        return len(self.unseen_at)


@dataclass(frozen=True)
class Tracker:
    """The rules by which peaks are linked into tracks.

    Args:
        threshold: the least score of a peak, in standard deviations.
        evidence: a track counts once its scores over the threshold add up to this.
        speed: the most pixels a frame, over the ground, at which a track may begin.
        patience: the frames for which a track that is lost keeps its number.
    """

    threshold: float
    evidence: float
    speed: float
    patience: int

    def __post_init__(self) -> None:
        for name in ("threshold", "evidence", "speed"):
            check_number(name, getattr(self, name), above=0)
        check_number("patience", self.patience, least=0, whole=True)


class Tracks:
    """The open tracks of one sequence."""

    def __init__(self, settings: Tracker) -> None:
        self._settings = settings
        self._numbers = count(1)
        self._tracks: list[Track] = []
        self._trusted: set[int] = set()  # frames whose sightings were verified by themselves

    def step(
        self, time: int, found: Array, motion: Array | None, band: Array, aligned: bool
    ) -> None:
        """Take a frame's (k, 3) sightings. `motion` (3, 3) carries the last one's pixels to it."""
        self._trusted |= set() if aligned else {time}
        free = np.ones(len(found), bool)
        if motion is not None:
            for track in self._tracks:
                track.path = track.path @ motion[:2, :2].T + motion[:2, 2]
        alive = list(filter(self._alive, self._tracks))
        for group in ([t for t in alive if t.confirmed == first] for first in (True, False)):
            matched = self._matches(group, found, free, motion is None) if group else {}
            for at, track in enumerate(group):
                seen = Sighting(*found[matched[at]]) if at in matched else _hovering(track, band)
                if seen is None:
                    track.unseen_at.append(track.path)
                    track.evidence -= _MISS
                else:
                    self._see(track, time, seen, band, aligned)
                    free &= np.hypot(*(found[:, :2] - seen[:2]).T) > _GATE
        for seen in map(Sighting._make, found[free]):
            path = np.array([seen[:2]])
            gain = self._gain(seen.score)
            self._tracks.append(
                Track(path, np.zeros(2), _at(band, seen), {time: (seen, path)}, gain, seen.score)
            )

    def settle(self, time: int, shape: tuple[int, ...]) -> list[tuple[int, Sighting, Array]]:
        """A frame's targets, best first, with their numbers and trails. Call it in order."""
        targets = []
        for track in self._tracks:
            seen = track.sightings.pop(time, None)
            shown = time in self._trusted or track.confirmed
            if seen and shown and 0 <= seen[0].x <= shape[1] - 1 and 0 <= seen[0].y <= shape[0] - 1:
                track.number = track.number or next(self._numbers)
                targets.append((track.number, *seen))
        self._trusted.discard(time)
        self._tracks = [track for track in self._tracks if track.sightings or self._alive(track)]
        return sorted(targets, key=lambda target: -target[1].score)

    def _alive(self, track: Track) -> bool:
        if track.confirmed or track.number:
            return track.unseen <= self._settings.patience
        return track.evidence > -_MISS / 2 and track.unseen <= 2

    def _gain(self, score: float) -> float:
        threshold = self._settings.threshold
        return max(min(score, _MOST_SCORE * threshold) - threshold, 0)

    def _matches(
        self, tracks: list[Track], found: Array, free: Array, lost: bool
    ) -> dict[int, int]:
        expected = np.array([t.path[-1] + t.velocity * (1 + t.unseen) for t in tracks])
        reach = np.array(
            [min(t.unseen, LAG) + self._settings.speed * (t.hits == 1) for t in tracks]
        )
        distance = np.linalg.norm(found[:, :2] - expected[:, None], axis=2)
        camera = lost * 2 * self._settings.speed  # its motion is unknown
        distance /= reach[:, None] + _GATE + camera
        # A lost track needs 40% of its score to resume, or it would go on along the clutter.
        least = np.array([0.4 * t.score * (t.unseen > 0) for t in tracks])
        allowed = free & (distance < 1) & (found[:, 2] > least[:, None])
        forbidden = 1e6  # the cost of a pairing that is not allowed
        costs = np.where(allowed, distance**2 - np.log(found[:, 2]), forbidden)
        pairs = zip(*linear_sum_assignment(costs), strict=True)
        return {row: column for row, column in pairs if costs[row, column] < forbidden}

    def _see(self, track: Track, time: int, seen: Sighting, band: Array, aligned: bool) -> None:
        place = np.array(seen[:2])
        steps = 1 + track.unseen
        moved = (place - track.path[-1]) / steps
        for step, before in enumerate(track.unseen_at if steps <= LAG else (), 1):
            between = before[-1] + moved * step
            bridged = Sighting._make([*between, 0.0])
            track.sightings[time - steps + step] = bridged, np.vstack([before, between])
        track.velocity += (moved - track.velocity) * max(0.3, 1 / track.hits)
        # A track keeps its last 32 places.
        track.path = np.vstack([track.path, place])[-32:]
        track.sightings[time] = seen, track.path
        track.brightness += 0.2 * (_at(band, seen) - track.brightness)
        track.travel = max(track.travel, np.hypot(*(place - track.path[0])))
        track.evidence += self._gain(seen.score) * aligned
        track.hits = track.hits + 1
        track.unseen_at = []
        track.score += (seen.score - track.score) * max(0.2, 1 / track.hits)
        # Two sightings give a course, and two more confirm it.
        proven = track.hits >= 4 and track.evidence >= self._settings.evidence
        faint = track.score < _MOST_SCORE * self._settings.threshold
        # A glint does not move over the ground, and a faint one only creeps.
        least = 1.5 + faint * 0.15 * len(track.path)
        if not track.confirmed and proven and track.travel >= least:
            lost = next((old for old in self._tracks if _continues(track, old)), None)
            track.confirmed = True
            if lost is not None and not track.number:
                track.number = lost.number = lost.number or next(self._numbers)
                lost.unseen_at += [lost.path] * self._settings.patience


def _continues(new: Track, old: Track) -> bool:
    """Where a recording drops frames, a target leaps ahead along its course."""
    if not (old.confirmed and 0 <= old.unseen - new.hits + 1 <= LAG):
        return False
    before, after = ((x.path[-1] - x.path[0]) / len(x.path) for x in (old, new))
    leap = new.path[0] - old.path[-1]
    frames = max(leap @ before / max(before @ before, 1e-6), 0)
    astray = np.hypot(*(leap - frames * before))
    return bool(before @ after > 0 and astray < 2 * _GATE + 0.3 * np.hypot(*leap))


def _at(band: Array, seen: Sighting) -> float:
    return float(band[round(seen.y), round(seen.x)])


def _hovering(track: Track, band: Array) -> Sighting | None:
    """A target that stops becomes background, but is still there in the frame itself."""
    # It must have moved five pixels before it stopped, or a glint would hover for ever.
    stopped = track.travel > 5.0 and np.hypot(*track.velocity) < 0.5
    if not (track.confirmed and stopped) or track.unseen > 2:
        return None
    left, top = (round(value) - 2 for value in track.path[-1])
    near = band[max(top, 0) : max(top + 5, 0), max(left, 0) : max(left + 5, 0)]
    if near.shape != (5, 5) or not near.max() > 0.6 * track.brightness > 0:
        return None
    row, column = divmod(int(near.argmax()), 5)
    return Sighting(left + column, top + row, 0.0)
