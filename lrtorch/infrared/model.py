"""Small targets: the background's patches are low-rank, and targets are sparse."""

import warnings
from abc import ABCMeta
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from lrtorch.errors import InputError, check_number
from lrtorch.imaging.batch import Images, working_dtype
from lrtorch.imaging.model import ImageModel, Prediction
from lrtorch.imaging.objects import Objects, WithObjects
from lrtorch.infrared.detection import Detector, RuleDetector, Scored, objects_in
from lrtorch.infrared.head import (
    COUNT,
    HeadDetector,
    false_alarms,
    labelled_windows,
    without_targets,
)
from lrtorch.infrared.patch_image import PatchImage
from lrtorch.infrared.sensor import Frames, Normalise
from lrtorch.infrared.separation import Separated, Separator
from lrtorch.io.masks import as_label
from lrtorch.nn import Example, MaskHead, load_head
from lrtorch.nn.mask_head import HeadChoice
from lrtorch.ops.batches import join
from lrtorch.ops.devices import known_true
from lrtorch.parts import Unused
from lrtorch.penalties import Term
from lrtorch.solvers import Admm
from lrtorch.tracing import foreign_part, obstacle_to_graph, run_compiled, wants_whole_graph

_LEAST_SIDE = 8  # pixels, of a frame
_FIRST_LOGIT = -5.0  # of a new head, at every pixel
_TARGET_REPEATS = 2  # among the examples, since most windows hold no target
CROWDED = (
    "a frame has more clear peaks than the limit, so it may have more targets; cut it into tiles"
)
# The default step between patches in the releases whose heads read so many planes.
_STEP_FOR_PLANES = {14: 24, COUNT: 28}
_SHARED_PIXELS = 2**22  # of the stacks that are solved together


@dataclass(frozen=True)
class Targets(Prediction, WithObjects):
    """What `InfraredModel.predict` returns. It also has `converged`, `iterations` and `residual`.

    Attributes:
        map: (B, 1, H, W) in [0, 1]. It is the target image over the frame's range, or in
            `small_targets` a probability.
        mask: booleans, true on the detections.
        background: in the frame's units.
        target: the frame less its background.
        detections: a `Detections` for each frame.
        repaired: (B,), the number of pixels that were taken for defects.
        crowded: (B,), true where a head met more clear peaks than its limit, which also warns.
        objects: the detections again, as each frame's masks, boxes and scores.
    """

    mask: Any
    background: Any
    target: Any
    detections: Any  # a Detections for each frame
    repaired: Any = None  # (B,), the pixels that were taken for defects
    crowded: Any = None
    _has_probabilities: bool = field(default=False, repr=False)

    def objects_of(self, at: int) -> Objects:
        """The targets of the frame at this place in the batch, as a plane of numbers."""
        found = self._each(self.detections)[at]
        return objects_in(self._plane(self.mask, at), found, self._has_probabilities)


class Stages(NamedTuple):
    """The tensor code of an infrared model, in the order in which it runs."""

    describe: Normalise
    decompose: Separator
    score: RuleDetector | HeadDetector

    def run(self, stacks: list[Tensor]) -> list[tuple[Frames, Separated, Scored]]:
        """All three, on stacks (b, C, H, W) of any sizes, which share their calls."""
        described = [self.describe(stack) for stack in stacks]
        separated = self.decompose(described)
        scored = self.score(described, [each.target for each in separated])
        return list(zip(described, separated, scored, strict=True))


class InfraredModel(ImageModel, metaclass=ABCMeta):
    """Finds small targets in single infrared frames. `create_model` builds one from its config.

    A frame's patches are the rows of D = A + E. The background A is low-rank, and the targets E
    are sparse.

    Args:
        patches: how to cut a frame up.
        low_rank: the term on A.
        sparse: the term on E.
        solver: with None there is no decomposition, and `filter` makes the target image.
        detector: what turns the target image into detections.
        dark: look for targets darker than their surroundings.
        repair: first mend dead and hot pixels, telemetry rows and borders that hold no data.
        filter: "tophat", "max_median" or "mpcm".
        head: "builtin" or a head's file, to take the detector's place. It reads a window round
            each peak that stands out, and the `map` is then a probability.
        min_probability: with a head, a blob is a target if its best pixel reaches this. Higher
            gives fewer false alarms, and misses more.

    Example:
        >>> y, x = torch.meshgrid(torch.arange(64), torch.arange(64), indexing="ij")
        >>> frame = y / 100 + torch.exp(-((y - 20) ** 2 + (x - 30) ** 2) / 4)
        >>> found = lrtorch.create_model("small_targets").predict(frame[None]).detections
        >>> found.centroid.round().tolist()
        [[30.0, 20.0]]
    """

    task = "infrared"
    filter = "tophat"

    def __init__(
        self,
        patches: PatchImage,
        low_rank: Term,
        sparse: Term,
        solver: Admm | None,
        detector: Detector,
        dark: bool = False,
        repair: bool = True,
        filter: str = "tophat",
        head: HeadChoice = None,
        min_probability: float = 0.5,
    ) -> None:
        super().__init__()
        check_number("min_probability", min_probability, above=0, most=1)
        self.filter = filter
        self.patches = patches
        self.low_rank = low_rank
        self.sparse = sparse
        self.solver = solver
        self.detector = detector
        self.dark = dark
        self.repair = repair
        self.head = self.read_head(head)
        self.min_probability = min_probability
        self.stages()  # each checks its own settings

    def stages(self) -> Stages:
        """The describe, decompose and score stages, under the model's settings as they are now."""
        describe = Normalise(self.dark, self.repair)
        separator = Separator(self.patches, self.low_rank, self.sparse, self.solver, self.filter)
        if self.head is None:
            return Stages(describe, separator, RuleDetector(self.detector))
        return Stages(describe, separator, HeadDetector(self.head, self.min_probability))

    def unused_settings(self) -> Iterator[Unused]:
        """Those that have no effect under the others."""
        yield from self.stages().decompose.unused_settings()
        if self.head is None:
            yield Unused("min_probability", "with no head", "use detector.min_score")
        else:
            condition = "with a head, which takes the detector's place"
            yield Unused("detector", condition, "use min_probability")

    def forward(self, images: Images) -> Any:
        """The `map` of `predict`, which takes the same arguments."""
        return self.predict(images).map

    def predict(self, images: Images) -> Targets:
        """Find the small targets in each frame.

        Args:
            images: frames (B, C, H, W), one (C, H, W), or a list of any sizes. They may have any
                type and range. NaN marks a missing pixel.

        Returns:
            A `Targets`, at the frames' size and on their device.

        Raises:
            InputError: for a wrong shape, or a side of under 8 pixels.
        """
        with self._working_on(images) as (batch, output_device):
            runs = _together(batch.stacks)
            results = [each for stacks in runs for each in self._solved(stacks, output_device)]
            *planes, rows = zip(*results, strict=True)
            soft, mask, background, target, found = map(batch.restore, planes)
            status, repaired, crowded = batch.restore_rows(join(rows), output_device)
            if known_true(crowded.any()):
                warnings.warn(CROWDED, stacklevel=2)
            return Targets(
                soft,
                status.converged,
                status.iterations,
                status.residual,
                mask,
                background,
                target,
                found,
                repaired,
                crowded,
                self.head is not None,
            )

    def maps_of(self, images: Tensor) -> Tensor:
        """The stages alone, with no checks, which is what `export` traces.

        Args:
            images: floats (B, 1, H, W).
        """
        return _through_stages(self, images)[2].map[:, None]

    def obstacle_to_graph(self) -> str | None:
        """Why the model cannot be one graph, or None if it can."""
        if self.solver is None:
            return "it has a filter in place of a solver"
        if getattr(self.low_rank, "method", None) != "subspace":
            return "low_rank.method must be subspace"
        terms = self.low_rank, self.sparse, None
        return foreign_part({"patches": self.patches}) or obstacle_to_graph(self.solver, *terms)

    def read_head(self, choice: HeadChoice) -> MaskHead | None:
        """The head that a `head` setting asks for.

        Args:
            choice: "builtin", a head's file, a head, or None.
        """
        return load_head(choice, "small_targets")

    def new_head(self) -> MaskHead:
        """An untrained head that reads this model's planes."""
        head = MaskHead("small_targets", COUNT, (12, 24, 40))
        # From a high bias a head learns only what to subtract, and its scores all saturate.
        head.state_dict()["last.bias"].fill_(_FIRST_LOGIT)
        return head

    def examples(self, frames: Sequence[Tensor], labels: Sequence[Any]) -> Iterator[Example]:
        """What a head learns from: windows round each target, and round the other peaks.

        A head that met a target in every frame would take any frame's best peak for one. So each
        frame comes again with its targets erased, and inverted.

        Args:
            frames: each (C, H, W).
            labels: their masks, as `lrtorch.io.load_mask` reads them. Void pixels are ignored.
        """
        count = COUNT if self.head is None else self.head.planes
        for frame, label in zip(frames, labels, strict=True):
            targets, others = self.windows(frame, label)
            for emptied in without_targets(frame, as_label(label, frame)):
                others += self.windows(*emptied)[1]
            if self.head is not None:
                others += false_alarms(self.head, others)
            for each in _TARGET_REPEATS * targets + others:
                yield each._replace(planes=each.planes[:count])

    def windows(self, frame: Tensor, label: Any) -> tuple[list[Example], list[Example]]:
        """One frame's windows round its targets, and those round its other peaks, best first.

        Args:
            frame: (C, H, W).
            label: its mask, (H, W).
        """
        stages = self.stages()
        with self._working_on(frame) as (batch, _):
            frames = stages.describe(batch.stacks[0])
            (separated,) = stages.decompose([frames])
            mask = as_label(label, frame)[None].to(frames.values)
            return labelled_windows(frames.values, separated.target, mask)

    def _solved(self, stacks: list[Tensor], device: torch.device) -> Iterator[tuple[Any, ...]]:
        """For each stack: its maps, masks, backgrounds, targets, detections, and rows of facts."""
        stages = self.stages()
        if wants_whole_graph(self):
            results = [run_compiled(self, _through_stages, stack) for stack in stacks]
        else:
            results = stages.run(stacks)
        values = [frames.values for frames, _, _ in results]
        reports = stages.score.report(values, [scored.map for *_, scored in results], device)
        for (frames, (target, status), scored), (mask, found) in zip(results, reports, strict=True):
            background = frames.values.sub_(target).mul_(frames.span).add_(frames.low)
            planes = scored.map, mask, background, target * frames.span
            facts = status, frames.repaired, scored.crowded
            yield *(x[:, None].to(device) for x in planes), found, facts


class SmallTargetsModel(InfraredModel):
    """An `InfraredModel` that has the built-in head by default.

    Args:
        head: as there.
        min_probability: as there.
        **parts: its other arguments.
    """

    def __init__(
        self, head: HeadChoice = "builtin", min_probability: float = 0.5, **parts: Any
    ) -> None:
        super().__init__(head=head, min_probability=min_probability, **parts)

    def _load_from_state_dict(self, state: dict[str, Any], prefix: str, *rest: Any) -> None:
        """Another release's head brings its own planes, and the step that went with them."""
        stored = state.get(f"{prefix}head.first.weight")
        if self.head is not None and stored is not None:
            planes = stored.shape[1]
            if planes != self.head.planes and planes in _STEP_FOR_PLANES:
                if self.patches.step == _STEP_FOR_PLANES.get(self.head.planes):
                    self.patches = replace(self.patches, step=_STEP_FOR_PLANES[planes])
                head = MaskHead(self.head.task, planes, self.head.widths)
                self.head = head.to(next(self.head.parameters()))
        super()._load_from_state_dict(state, prefix, *rest)


def _through_stages(model: InfraredModel, stack: Tensor) -> tuple[Frames, Separated, Scored]:
    return model.stages().run([stack])[0]


def _together(stacks: list[Tensor]) -> Iterator[list[Tensor]]:
    """Runs of small stacks, which share their calls. A large one has no room for company."""
    run: list[Tensor] = []
    for stack in stacks:
        height, width = stack.shape[-2:]
        if min(height, width) < _LEAST_SIDE:
            raise InputError(
                f"a frame of {width} x {height} pixels is too small to hold a target and its "
                f"background; each side needs {_LEAST_SIDE}"
            )
        pixels = sum(x.numel() // x.shape[1] for x in (*run, stack))
        if run and (pixels > _SHARED_PIXELS or working_dtype(stack) != working_dtype(run[0])):
            yield run
            run = []
        run.append(stack)
    yield run
