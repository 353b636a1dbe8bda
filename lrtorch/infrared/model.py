"""Small infrared targets, as RS1/2NIPI and its rivals find them. They differ only in their terms.

The paper's procedure (section 4.2) is in `InfraredModel._run`, and its steps 1 to 3 in
`PatchImage._solve`.
"""

import math
import warnings
from abc import ABCMeta
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from lrtorch.errors import InputError, check_choice, check_flag, check_number, check_part
from lrtorch.imaging.batch import Images, working_dtype
from lrtorch.imaging.filters import three_tap_blur
from lrtorch.imaging.model import ImageDecomposition, ImageModel, Prediction, Stages
from lrtorch.imaging.objects import Objects, WithObjects
from lrtorch.imaging.statistics import min_max
from lrtorch.infrared.detection import Detections, Detector, objects_in
from lrtorch.infrared.filters import FILTERS
from lrtorch.infrared.head import (
    PLANES,
    false_alarms,
    head_detections,
    head_maps,
    labelled_windows,
    without_targets,
)
from lrtorch.infrared.patches import CPU_ENTRIES, Patches, Piece, packed, patch_matrices
from lrtorch.infrared.sensor import Frames, normalised
from lrtorch.io.masks import as_label
from lrtorch.nn import Example, MaskHead, load_head
from lrtorch.nn.mask_head import HeadChoice
from lrtorch.ops.batches import join
from lrtorch.ops.devices import in_double, known_true, on_host
from lrtorch.ops.spectral import spectral_norm
from lrtorch.parts import Unused
from lrtorch.penalties import Term
from lrtorch.solvers import Admm
from lrtorch.solvers.loop import History, Status
from lrtorch.tracing import foreign_part, obstacle_to_graph, run_compiled, wants_whole_graph

CROWDED = (
    "a frame has more clear peaks than the limit, so it may have more targets; cut it into tiles"
)
# The default step between patches in the releases whose heads read so many planes.
_STEP_FOR_PLANES = {14: 24, PLANES: 28}


class Separated(NamedTuple):
    """What stands out of one stack's background."""

    target: Tensor  # (B, H, W) in [0, 1], and zero at missing pixels
    status: Status


class Scored(NamedTuple):
    """One stack's maps."""

    map: Tensor  # (B, H, W) in [0, 1]
    crowded: Tensor  # (B,), true where a frame has more clear peaks than were examined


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
    detections: Any
    repaired: Any = None
    crowded: Any = None
    _has_probabilities: bool = field(default=False, repr=False)

    def objects_of(self, at: int) -> Objects:
        """The targets of the frame at this place in the batch, as a plane of numbers."""
        found = self._each(self.detections)[at]
        return objects_in(self._plane(self.mask, at), found, self._has_probabilities)


@dataclass(frozen=True)
class PatchImage:
    """D = the frame's overlapping patches, one in each row. E is averaged back in the same way.

    Args:
        size: a patch's side, in pixels.
        step: the pixels from one patch to the next.
        tile: a larger frame is solved in overlapping tiles, so that the cost follows its pixels.
            With None, every frame is one matrix.
        norm: the spectral norm to which the matrix is scaled.
        edges: RIPT's h. The sparse term weighs exp(h) times as much on the frame's clearest edge.
        relative_weight: L in Table 2 of RS1/2NIPI. The sparse term then weighs L / sqrt(side), in
            place of its own weight.
        relative_to: which side that is: the matrix's "longer" or "shorter", or for "tensor" the
            least of a patch's height, its width and the number of patches.
        float64: solve in double precision, which a tolerance of 1e-7 needs.

    References:
        Gao, Meng, Yang, Wang, Zhou and Hauptmann, Infrared Patch-Image Model for Small Target
        Detection in a Single Image, 2013.
    """

    size: int
    step: int
    tile: int | None
    norm: float
    edges: float = 0.0
    relative_weight: float | None = None
    relative_to: str = "longer"
    float64: bool = False

    def __post_init__(self) -> None:
        check_number("size", self.size, least=2, whole=True)
        check_number("step", self.step, least=1, most=self.size, whole=True)
        if self.tile is not None:
            check_number("tile", self.tile, least=2 * self.size, whole=True)
        check_number("norm", self.norm, above=0)
        check_number("edges", self.edges, least=0, most=50)
        if self.relative_weight is not None:
            check_number("relative_weight", self.relative_weight, above=0)
        check_choice("relative_to", self.relative_to, ("longer", "shorter", "tensor"))
        check_flag("float64", self.float64)

    def unused_settings(self) -> Iterator[Unused]:
        """The settings that have no effect under the others."""
        if self.relative_weight is None:
            yield Unused("relative_to", "with no relative_weight", "set that, or sparse.weight")

    def separate(
        self, frames: Tensor, low_rank: Term, sparse: Term, solver: Admm
    ) -> tuple[Tensor, Status]:
        """The target images of frames (B, H, W) in [0, 1], and how each solve ended.

        Args:
            frames: (B, H, W) in [0, 1].
            low_rank: the term on the low-rank part.
            sparse: the term on the sparse part.
            solver: what decomposes the patch matrices.
        """
        return self.separate_all([frames], low_rank, sparse, solver)[0]

    def separate_all(
        self, stacks: list[Tensor], low_rank: Term, sparse: Term, solver: Admm
    ) -> list[tuple[Tensor, Status]]:
        """Stacks of different sizes share a solve where they can.

        Args:
            stacks: frames (b, H, W) in [0, 1], of any sizes.
            low_rank: the term on the low-rank part.
            sparse: the term on the sparse part.
            solver: what decomposes the patch matrices.
        """
        tilings = [self._tiles_of(frames) for frames in stacks]
        pieces = [
            piece
            for owner, (frames, tiling) in enumerate(zip(stacks, tilings, strict=True))
            for piece in self._pieces(owner, frames, tiling, low_rank, sparse)
        ]
        solved: list[list[tuple[Tensor, Status]]] = [[] for _ in stacks]
        for chunk in packed(sorted(pieces, key=lambda piece: -piece.patches.count)):
            for piece, result in zip(chunk, self._solve(chunk, solver), strict=True):
                solved[piece.owner].append(result)
        del pieces, chunk, piece  # tiles are as large as their frame
        results = []
        for frames, tiling in zip(stacks, tilings, strict=True):
            target, status = join(solved.pop(0))
            if tiling is not None:
                target = tiling.average(target.view(frames.shape[0], -1))
                status = status.worst_of(tiling.count)
            results.append((target, status))
        return results

    def _tiles_of(self, frames: Tensor) -> Patches | None:
        sizes, steps = zip(*(self._tiling(length) for length in frames.shape[1:]), strict=True)
        if sizes == frames.shape[1:]:
            return None
        return Patches.over(frames, sizes, steps)

    def _pieces(
        self, owner: int, frames: Tensor, tiling: Patches | None, low_rank: Term, sparse: Term
    ) -> list[Piece]:
        tiles = frames if tiling is None else tiling.cut(frames).flatten(0, 1)
        # A patch takes at most half of a side, or there would be too few to compare.
        height, width = (max(1, min(self.size, side // 2)) for side in tiles.shape[1:])
        step = max(1, self.step * min(height, width) // self.size)
        patches = Patches.over(tiles, (height, width), (step, step))
        most_rank = max(1, min(patches.count, height * width) // 2)  # for a small frame
        low_rank = low_rank.within_rank(most_rank).on_patches(height)
        sparse = self._weighted(sparse, patches)
        chunks = (
            tiles.split(max(1, CPU_ENTRIES // len(patches.index))) if on_host(tiles) else [tiles]
        )
        return [Piece(owner, chunk, patches, low_rank, sparse) for chunk in chunks]

    def _weighted(self, sparse: Term, patches: Patches) -> Term:
        if self.relative_weight is None:
            return sparse
        height, width = patches.size
        sides = {
            "longer": max(patches.count, height * width),
            "shorter": min(patches.count, height * width),
            "tensor": min(patches.count, height, width),
        }
        return replace(sparse, weight=self.relative_weight / math.sqrt(sides[self.relative_to]))

    def _matrices(self, pieces: list[Piece]) -> tuple[Tensor, Tensor, Tensor | None]:
        """D at the spectral norm that the terms' weights suit, its scale, and any weights on E."""
        matrix = patch_matrices(pieces, lambda tiles: tiles, 0)
        if self.float64:
            matrix = in_double(matrix)
        weights = None
        scale = spectral_norm(matrix, 1).clamp_min(1e-6) / self.norm
        if self.edges:
            weights = patch_matrices(
                pieces, lambda tiles: (self.edges * _edge_strength(tiles)).exp(), 1
            )
        return matrix.div_(scale), scale, weights

    def _solve(self, pieces: list[Piece], solver: Admm) -> Iterator[tuple[Tensor, Status]]:
        # Step 1: the patch image D.
        matrix, scale, weights = self._matrices(pieces)

        # Step 2: D = A + E.
        parts = solver.solve(matrix, pieces[0].low_rank, pieces[0].sparse, column_weights=weights)

        # Step 3: the target image is the mean of E's patches at each pixel.
        counts = [piece.tiles.shape[0] for piece in pieces]
        each = (x.split(counts) for x in (parts.sparse, scale, *parts.status))
        for piece, own, size, converged, iterations, residual in zip(pieces, *each, strict=True):
            target = piece.patches.average(own[:, : piece.patches.count]).mul_(size)
            yield target.to(piece.tiles), Status(converged, iterations, residual.to(piece.tiles))

    def _with_history(
        self, frames: Tensor, low_rank: Term, sparse: Term, solver: Admm
    ) -> tuple[list[Tensor], Status, History[Tensor]]:
        """Steps 1 and 2 for frames (B, H, W): D, A and E, with each frame's tiles joined."""
        pieces = self._pieces(0, frames, self._tiles_of(frames), low_rank, sparse)
        solved = []
        histories: list[Any] = []
        for piece in pieces:
            matrix, _, weights = self._matrices([piece])
            terms = piece.low_rank, piece.sparse
            parts = solver.solve(matrix, *terms, column_weights=weights, history=True)
            solved.append((matrix, parts.low_rank, parts.sparse, parts.status))
            histories.append(parts.history)
        matrices: Any
        *matrices, status = join(solved)
        tiles = len(status.iterations) // len(frames)
        joined = [x.reshape(len(frames), -1, x.shape[2]) for x in matrices]
        history = _of_frames(History.joined(histories), status.iterations, tiles)
        return joined, status.worst_of(tiles), history

    def _tiling(self, length: int) -> tuple[int, int]:
        """The size and step of the fewest equal tiles that overlap by half a patch."""
        if self.tile is None:
            return (length, length)
        overlap = self.size // 2
        count = max(1, math.ceil((length - overlap) / (self.tile - overlap)))
        step = math.ceil((length - overlap) / count)
        if count == 1:
            return (length, length)
        return (step + overlap, step)


class InfraredModel(ImageModel, metaclass=ABCMeta):
    """Finds small targets in single infrared frames. `create_model` builds one from its config.

        min f(A) + g(E)  subject to  D = A + E

    A frame's patches are the rows of D. The background A is low-rank, and the targets E are sparse.
    f and g are `low_rank` and `sparse`. RS1/2NIPI's terms are

        sum_i sqrt(sigma_i(A)) + lambda sum_ij W_ij |E_ij|,  where W = q / (|E|^(1 - q) + epsilon)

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

    References:
        Zhou, Wu, Dai and Wang, Detection of Small Target Using Schatten 1/2 Quasi-Norm
        Regularization with Reweighted Sparse Enhancement in Complex Infrared Scenes, 2019,
        equations (7) and (8).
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
        self._check_settings()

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
        self._check_settings()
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

    def decomposition(self, images: Images) -> ImageDecomposition:
        """D = A + E as the model solves it, with the history of that solve.

        The matrices are (B, patches, pixels), or lists for a list of frames. D is scaled to the
        spectral norm `patches.norm`. A large frame is solved in tiles, each at that scale. Their
        rows then follow each other, the objective is their sum, and the residuals are their worst.

        Args:
            images: as in `predict`.

        Raises:
            InputError: as `predict` does, and if the model has no solver.
        """
        self._check_settings()
        self._check_has_solver()
        settings: Any = self.low_rank, self.sparse, self.solver
        if type(self.patches).separate is not PatchImage.separate:
            raise InputError("patches has a `separate` of its own, whose matrices cannot be seen")
        with self._working_on(images) as (batch, device):
            stacks = [self._describe(x).values for run in _together(batch.stacks) for x in run]
            solved = [self.patches._with_history(stack, *settings) for stack in stacks]
            matrices, statuses, histories = zip(*solved, strict=True)
            matrix, low_rank, sparse = (
                batch.restore([x.to(device) for x in each]) for each in zip(*matrices, strict=True)
            )
            status = batch.restore_rows(join(statuses), device)
            history = History.joined(histories).map(lambda x: batch.restore_rows(x, device))
            return ImageDecomposition(low_rank, sparse, *status, history=history, matrix=matrix)

    def _run(self, stacks: list[Tensor]) -> list[tuple[Frames, Separated, Scored]]:
        """From stacks (b, C, H, W) of any sizes, which share their calls, to their maps."""
        described = [self._describe(stack) for stack in stacks]
        separated = self._decompose(described)
        scored = self._score(described, [each.target for each in separated])
        return list(zip(described, separated, scored, strict=True))

    def _describe(self, stack: Tensor) -> Frames:
        """Each frame in [0, 1], with its defects repaired."""
        return normalised(stack, self.dark, self.repair)

    def _decompose(self, stacks: list[Frames]) -> list[Separated]:
        """Steps 1 to 3: each frame's target image."""
        values = [frames.values for frames in stacks]
        if self.solver is None:
            solved = [(FILTERS[self.filter](each), Status.at_once(each)) for each in values]
        elif type(self.patches) is PatchImage:
            solved = self.patches.separate_all(values, self.low_rank, self.sparse, self.solver)
        else:  # a caller's own part knows one stack at a time
            solved = [
                self.patches.separate(x, self.low_rank, self.sparse, self.solver) for x in values
            ]
        results = []
        for frames, (target, status) in zip(stacks, solved, strict=True):
            target.clamp_(0, 1)
            if frames.present is not None:
                target.mul_(frames.present)
            results.append(Separated(target, status))
        return results

    def _score(self, stacks: list[Frames], targets: list[Tensor]) -> list[Scored]:
        """The map is the target image itself, or what a head makes of it."""
        if self.head is not None:
            return [Scored(*each) for each in head_maps(self.head, stacks, targets)]
        return [Scored(x, torch.zeros_like(x[:, 0, 0], dtype=torch.bool)) for x in targets]

    def _report(
        self, stacks: list[Tensor], maps: list[Tensor], device: torch.device
    ) -> list[tuple[Tensor, list[Detections]]]:
        """Step 4: each stack's masks and detections, from its frames and its maps (B, H, W)."""
        if self.head is None and type(self.detector) is Detector:
            return self.detector.detect_all(stacks, maps, device)
        if self.head is None:  # a caller's own part knows one stack at a time
            return [self.detector(*pair, device) for pair in zip(stacks, maps, strict=True)]
        results = []
        detect = partial(head_detections, min_probability=self.min_probability)
        for frames, soft in zip(stacks, maps, strict=True):
            masks, found = zip(*map(detect, soft.to(device), frames.to(device)), strict=True)
            results.append((torch.stack(masks), list(found)))
        return results

    def _solved(self, stacks: list[Tensor], device: torch.device) -> Iterator[tuple[Any, ...]]:
        """For each stack: its maps, masks, backgrounds, targets, detections, and rows of facts."""
        if wants_whole_graph(self):
            results = [run_compiled(self, InfraredModel._run_one, stack) for stack in stacks]
        else:
            results = self._run(stacks)
        values = [frames.values for frames, _, _ in results]
        reports = self._report(values, [scored.map for *_, scored in results], device)
        for (frames, (target, status), scored), (mask, found) in zip(results, reports, strict=True):
            background = frames.values.sub_(target).mul_(frames.span).add_(frames.low)
            planes = scored.map, mask, background, target * frames.span
            facts = status, frames.repaired, scored.crowded
            yield *(x[:, None].to(device) for x in planes), found, facts

    def _run_one(self, stack: Tensor) -> tuple[Frames, Separated, Scored]:
        return self._run([stack])[0]

    def stages(self) -> Stages:
        """The describe, decompose and score stages, under the model's settings as they are now."""
        return Stages.of(self)

    def maps_of(self, images: Tensor) -> Tensor:
        """The stages alone, with no checks, which is what `export` traces.

        Args:
            images: floats (B, 1, H, W).
        """
        return self._run_one(images)[2].map[:, None]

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
        head = MaskHead("small_targets", PLANES, (12, 24, 40))
        # From a high bias a head learns only what to subtract, and its scores all saturate.
        head.state_dict()["last.bias"].fill_(-5.0)
        return head

    def examples(self, frames: Sequence[Tensor], labels: Sequence[Any]) -> Iterator[Example]:
        """What a head learns from: windows round each target, and round the other peaks.

        A head that met a target in every frame would take any frame's best peak for one. So each
        frame comes again with its targets erased, and inverted.

        Args:
            frames: each (C, H, W).
            labels: their masks, as `lrtorch.io.load_mask` reads them. Void pixels are ignored.
        """
        count = PLANES if self.head is None else self.head.planes
        for frame, label in zip(frames, labels, strict=True):
            targets, others = self.windows(frame, label)
            for emptied in without_targets(frame, as_label(label, frame)):
                others += self.windows(*emptied)[1]
            if self.head is not None:
                others += false_alarms(self.head, others)
            # Most windows hold no target, so each that does comes twice.
            for each in 2 * targets + others:
                yield each._replace(planes=each.planes[:count])

    def windows(self, frame: Tensor, label: Any) -> tuple[list[Example], list[Example]]:
        """One frame's windows round its targets, and those round its other peaks, best first.

        Args:
            frame: (C, H, W).
            label: its mask, (H, W).
        """
        with self._working_on(frame) as (batch, _):
            frames = self._describe(batch.stacks[0])
            (separated,) = self._decompose([frames])
            mask = as_label(label, frame)[None].to(frames.values)
            return labelled_windows(frames.values, separated.target, mask)

    def _check_settings(self) -> None:
        """A user may change any attribute, so each call checks them again."""
        check_flag("dark", self.dark)
        check_flag("repair", self.repair)
        check_part("low_rank", self.low_rank, Term)
        check_part("sparse", self.sparse, Term)
        check_part("solver", self.solver, Admm | None)
        check_choice("filter", self.filter, FILTERS)

    def unused_settings(self) -> Iterator[Unused]:
        """The settings that have no effect under the others."""
        if self.solver is None:
            instead = "choose a solver, or a model that has one"
            yield Unused("low_rank sparse patches", "with no solver", instead)
        else:
            yield Unused("filter", "with a solver", "set solver=none")
        if getattr(self.patches, "relative_weight", None) is not None:
            instead = "change that, or set it to null"
            yield Unused("sparse.weight", "while patches.relative_weight is given", instead)
        yield Unused("solver.graph_first", "with no graph term", "it is for the saliency models")
        condition = "in an infrared model, which sets it for each frame"
        yield Unused("low_rank.height", condition, "use patches.size")
        if self.head is None:
            yield Unused("min_probability", "with no head", "use detector.min_score")
        else:
            condition = "with a head, which takes the detector's place"
            yield Unused("detector", condition, "use min_probability")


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


def _together(stacks: list[Tensor]) -> Iterator[list[Tensor]]:
    """Runs of small stacks, which share their calls. A large one has no room for company."""
    run: list[Tensor] = []
    for stack in stacks:
        height, width = stack.shape[-2:]
        least_side = 8
        if min(height, width) < least_side:
            raise InputError(
                f"a frame of {width} x {height} pixels is too small to hold a target and its "
                f"background; each side needs {least_side}"
            )
        pixels = sum(x.numel() // x.shape[1] for x in (*run, stack))
        # Up to 2^22 pixels are solved together.
        if run and (pixels > 2**22 or working_dtype(stack) != working_dtype(run[0])):
            yield run
            run = []
        run.append(stack)
    yield run


def _of_frames(history: History[Tensor], iterations: Tensor, tiles: int) -> History[Tensor]:
    """From the history of each tile. One that has stopped keeps its last values."""
    steps = torch.arange(history.residual.shape[1], device=iterations.device)
    last = torch.minimum(steps, iterations[:, None] - 1)
    held = history.map(lambda x: x.gather(1, last).unflatten(0, (-1, tiles)))
    of_frames = replace(held.map(lambda x: x.amax(1)), objective=held.objective.sum(1))
    has_stopped = steps >= iterations.view(-1, tiles).amax(1, keepdim=True)
    return of_frames.map(lambda x: x.masked_fill(has_stopped, torch.nan))


def _edge_strength(frames: Tensor) -> Tensor:
    """The gap between the structure tensor's eigenvalues, in [0, 1]. A round spot has none."""
    down, across = torch.gradient(three_tap_blur(frames, 1), dim=(1, 2))
    parts = across.square() - down.square(), 2 * across * down
    gap = torch.hypot(*(three_tap_blur(three_tap_blur(part, 1), 3) for part in parts))
    return min_max(gap.flatten(1)).view_as(gap)
