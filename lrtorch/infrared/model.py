"""Small targets: the background's patches are low-rank, and targets are sparse."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from lrtorch.errors import InputError, check_choice, check_flag, check_part
from lrtorch.imaging.batch import Images
from lrtorch.imaging.model import ImageModel, Prediction
from lrtorch.infrared.detection import Detections, Detector
from lrtorch.infrared.filters import FILTERS
from lrtorch.infrared.sensor import prepare
from lrtorch.infrared.separation import PatchImage
from lrtorch.ops.batches import join
from lrtorch.penalties import Term
from lrtorch.solvers import Admm
from lrtorch.solvers.loop import Status

_LEAST_SIDE = 8
_SHARED_PIXELS = 2**22


@dataclass(frozen=True)
class Targets(Prediction):
    """What `InfraredModel.predict` returns. It also has `converged`, `iterations` and `residual`.

    Attributes:
        map: (B, 1, H, W) in [0, 1]. It is the target image over the frame's range, or in
            `small_targets` a probability.
        mask: booleans, true on the detections.
        background: in the frame's units.
        target: the frame less its background.
        detections: a `Detections` for each frame.
        repaired: (B,), the number of pixels that were taken for defects.
    """

    mask: Any
    background: Any
    target: Any
    detections: Any  # a Detections for each frame
    repaired: Any = None  # (B,), the pixels that were taken for defects


class InfraredModel(ImageModel):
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

    Example:
        >>> y, x = torch.meshgrid(torch.arange(64), torch.arange(64), indexing="ij")
        >>> frame = y / 100 + torch.exp(-((y - 20) ** 2 + (x - 30) ** 2) / 4)
        >>> found = lrtorch.create_model("small_targets").predict(frame[None]).detections
        >>> found.centroid.round().tolist()
        [[30.0, 20.0]]
    """

    task = "infrared"
    filter = "tophat"  # for a model that was pickled without one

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
    ) -> None:
        super().__init__()
        check_part("low_rank", low_rank, Term)
        check_part("sparse", sparse, Term)
        check_part("solver", solver, Admm | None)
        check_flag("dark", dark)
        check_flag("repair", repair)
        check_choice("filter", filter, tuple(FILTERS))
        self.filter = filter
        self.patches = patches
        self.low_rank = low_rank
        self.sparse = sparse
        self.solver = solver
        self.detector = detector
        self.dark = dark
        self.repair = repair

    def forward(self, images: Images) -> Any:
        """The `map` of `predict`."""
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
            results = [
                x for stacks in _together(batch.stacks) for x in self._detect(stacks, output_device)
            ]
            soft, mask, background, target, found, rows = zip(*results, strict=True)
            status, repaired = batch.restore_rows(join(rows), output_device)
            planes = {"map": soft, "mask": mask, "background": background, "target": target}
            each = {name: batch.restore(x) for name, x in (planes | {"detections": found}).items()}
            return Targets(**each, **status._asdict(), repaired=repaired)

    def _detect(self, stacks: list[Tensor], output_device: torch.device) -> Iterator[list[Any]]:
        prepared = [prepare(stack, self.dark, self.repair) for stack in stacks]
        values = [frames.values for frames in prepared]
        targets, statuses = zip(*self._separated(values), strict=True)
        for soft, frames in zip(targets, prepared, strict=True):
            soft.clamp_(0, 1) if frames.present is None else soft.clamp_(0, 1).mul_(frames.present)
        verified = self._verified(values, [*targets], [x.present for x in prepared], output_device)
        each = zip(prepared, targets, verified, statuses, strict=True)
        for frames, target, (soft, mask, found), status in each:
            background = frames.values.sub_(target).mul_(frames.span).add_(frames.low)
            planes = [
                x[:, None].to(output_device) for x in (soft, mask, background, target * frames.span)
            ]
            yield [*planes, found, (status, frames.repaired)]

    def _verified(
        self,
        stacks: list[Tensor],
        targets: list[Tensor],
        presence: list[Any],
        output_device: torch.device,
    ) -> list[tuple[Tensor, Tensor, list[Detections]]]:
        """Each stack's maps, masks and detections."""
        if type(self.detector) is Detector:
            detected = self.detector.detect_all(stacks, targets, output_device)
        else:
            detected = [
                self.detector(*pair, output_device) for pair in zip(stacks, targets, strict=True)
            ]
        return [(target, *found) for target, found in zip(targets, detected, strict=True)]

    def _separated(self, stacks: list[Tensor]) -> list[tuple[Tensor, Status]]:
        if self.solver is None:
            return [(FILTERS[self.filter](frames), Status.at_once(frames)) for frames in stacks]
        terms = self.low_rank, self.sparse, self.solver
        if type(self.patches) is PatchImage:  # a caller's own part knows one stack at a time
            return self.patches.separate_all(stacks, *terms)
        return [self.patches.separate(frames, *terms) for frames in stacks]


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
        if run and sum(x.numel() // x.shape[1] for x in (*run, stack)) > _SHARED_PIXELS:
            yield run
            run = []
        run.append(stack)
    yield run
