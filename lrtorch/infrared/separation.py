"""The decompose stage: from normalised frames to their target images."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

from torch import Tensor

from lrtorch.errors import check_choice, check_part
from lrtorch.infrared.filters import FILTERS
from lrtorch.infrared.patch_image import PatchImage
from lrtorch.infrared.sensor import Frames
from lrtorch.parts import Unused
from lrtorch.penalties import Term
from lrtorch.solvers import Admm, Status


class Separated(NamedTuple):
    """What stands out of one stack's background."""

    target: Tensor  # (B, H, W) in [0, 1], and zero at missing pixels
    status: Status


@dataclass(frozen=True)
class Separator:
    """`InfraredModel` documents these settings."""

    patches: PatchImage
    low_rank: Term
    sparse: Term
    solver: Admm | None
    filter: str

    def __post_init__(self) -> None:
        check_part("low_rank", self.low_rank, Term)
        check_part("sparse", self.sparse, Term)
        check_part("solver", self.solver, Admm | None)
        check_choice("filter", self.filter, tuple(FILTERS))

    def unused_settings(self) -> Iterator[Unused]:
        """Those that have no effect under the others."""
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

    def __call__(self, stacks: list[Frames]) -> list[Separated]:
        """Separate stacks of any sizes, which share a solve where they can."""
        results = []
        solved = self._solved([frames.values for frames in stacks])
        for frames, (target, status) in zip(stacks, solved, strict=True):
            target.clamp_(0, 1)
            if frames.present is not None:
                target.mul_(frames.present)
            results.append(Separated(target, status))
        return results

    def _solved(self, stacks: list[Tensor]) -> list[tuple[Tensor, Status]]:
        if self.solver is None:
            return [(FILTERS[self.filter](frames), Status.at_once(frames)) for frames in stacks]
        terms = self.low_rank, self.sparse, self.solver
        if type(self.patches) is PatchImage:  # a caller's own part knows one stack at a time
            return self.patches.separate_all(stacks, *terms)
        return [self.patches.separate(frames, *terms) for frames in stacks]
