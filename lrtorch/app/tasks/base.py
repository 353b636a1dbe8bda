"""What the application asks of a model, and what a task tells the application."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field
from functools import partial
from typing import Any, ClassVar, Generic, Protocol, Self, TypeGuard, TypeVar

import numpy as np
import torch
from torch import Tensor

from lrtorch.app.options.settings import Settings
from lrtorch.app.tasks.drawing import Views, resized, tinted
from lrtorch.errors import InputError
from lrtorch.imaging.metric import Metric, Sums
from lrtorch.imaging.model import Prediction
from lrtorch.imaging.objects import Objects
from lrtorch.io.masks import MaskReader, read_mask
from lrtorch.io.pixels import as_bytes as as_bytes  # released here
from lrtorch.io.pixels import as_photo, read_map
from lrtorch.io.pixels import as_tensor as as_tensor
from lrtorch.io.source import Array, Picture, Source
from lrtorch.io.tables import Row
from lrtorch.nn import Example, MaskHead, Schedule, collect, overlap
from lrtorch.nn.mask_head import HeadChoice


class Model(Protocol):
    task: ClassVar[str]  # the name of its file in this folder

    @property
    def placed_on(self) -> torch.device: ...

    def to(self, device: torch.device) -> Self: ...

    def predict(self, images: Any, /) -> Prediction: ...


class HeadedModel(Model, Protocol):
    """One that can end in a head, and so can be fitted."""

    head: MaskHead | None

    def read_head(self, choice: HeadChoice) -> MaskHead | None: ...

    def examples(self, images: Any, labels: Any, /) -> Iterator[Example]: ...


def takes_a_head(model: Model) -> TypeGuard[HeadedModel]:
    """Not `isinstance`, which from Python 3.12 misses a head that is one of a module's children."""
    return hasattr(model, "read_head")


OPTIONAL_KEYS = ("head", "fit", "cutouts", "boundaries", "levels", "labels", "ignore", "dataset")
AnyModel = TypeVar("AnyModel", bound=Model)
Labelled = tuple[list[Tensor], dict[int, Tensor]]  # images, and labels under their places
Judge = Callable[[MaskHead], float]


@dataclass(frozen=True)
class Outcome:
    """One input's result."""

    planes: dict[str, Array]  # pictures, under the names of their folders
    row: Row = field(default_factory=dict)
    detections: list[Row] = field(default_factory=list)
    notes: tuple[str, ...] = ()
    for_scoring: Any = None  # whatever else the task's `measure` needs
    of_clip: dict[str, Array] = field(default_factory=dict)  # pictures, with a clip's last frame
    objects: Callable[[], Objects] | None = None  # finds them, for a run that wants them
    shows_objects: bool = False  # whether the report draws them unasked


class Task(ABC, Generic[AnyModel]):
    """How a task's model runs, how it is scored and drawn, and which files it reads and writes."""

    title: ClassVar[str]
    clips: ClassVar[bool] = False  # whether it takes whole clips, through `follow`
    remembers: ClassVar[int | None] = None  # the frames that a resumed stream needs; None is all
    metrics: ClassVar[type[Metric]]
    headline: ClassVar[tuple[str, ...]]  # the first ranks images and jobs
    facts: ClassVar[tuple[str, ...]] = ()  # the columns of a row that its case shows
    trust: ClassVar[tuple[str, ...]] = ()  # the fact that ranks cases with no truth
    folders: ClassVar[tuple[str, ...]] = ("maps", "masks")
    clip_folders: ClassVar[tuple[str, ...]] = ()
    main_folder: ClassVar[str] = "masks"  # what output=NAME.png writes
    keys: ClassVar[tuple[str, ...]] = ()  # those of OPTIONAL_KEYS that it takes
    truth_suffixes: ClassVar[tuple[str, ...]] = ()
    codes: ClassVar[bool] = False  # whether its truths may be in CDnet's codes
    detection_columns: ClassVar[tuple[str, ...]] = ()
    has_events: ClassVar[bool] = False  # whether its rows say how much is "moving"
    bytes_a_pixel: ClassVar[int] = 100  # a bound on what its models need on the device
    schedule: ClassVar[Schedule]  # for a fit to the user's labels

    def __init__(self, settings: Settings) -> None:
        self.settings = settings
        self.ignore = read_ignored(settings)
        chosen = settings.mask_format, settings.mask_background
        same_size = settings.maps is None
        self.masks = MaskReader(*chosen, settings.max_pixels, self.codes, same_size=same_size)

    def interpret(self, picture: Picture) -> Picture:
        """The picture as the model takes it."""
        return as_photo(picture)

    def try_out(self, model: AnyModel) -> None:
        """Some settings clash only once there is a matrix, such as a rank past its size."""
        model.predict(trial_image())

    def predict(
        self, model: AnyModel, images: list[Tensor], given: list[Tensor] | None
    ) -> Iterator[Outcome]:
        """One outcome for each image. A task of clips has `follow` instead."""
        raise NotImplementedError

    def follow(self, model: AnyModel, chunks: Iterator[Tensor], held: bool) -> Iterator[Outcome]:
        """One outcome for each frame, in order. Only a `held` clip fits in memory."""
        raise NotImplementedError

    def examples(
        self, model: HeadedModel, images: list[Tensor], labels: dict[int, Tensor]
    ) -> Iterator[Example]:
        """What a head learns from. `labels` are under their images' places in the list."""
        return model.examples([images[at] for at in labels], list(labels.values()))

    def judge(self, model: HeadedModel, groups: Iterable[Labelled]) -> Judge | None:
        """What gives a head's IoU on these images, or None if none has a label."""
        examples = collect(x for group in groups for x in self.examples(model, *group))
        return partial(overlap, examples=examples) if examples else None

    def survey(self, truths: list[Source]) -> None:
        """Decide how to read a folder's masks, from a sample of them."""
        self.masks = self.masks.for_folder(truths)

    def read_truth(self, source: Source, shape: tuple[int, ...]) -> Any:
        """`shape` is the (H, W) of its picture."""
        return self.masks.read(source, shape)

    def read_result(self, source: Source) -> Outcome:
        """Another tool's result."""
        return _from_map(read_map(source, self.settings.max_pixels))

    def at_size_of(self, outcome: Outcome, truth: Any) -> Outcome:
        """Another tool's result, at the size of its truth."""
        soft = outcome.planes["maps"]
        if soft.shape == truth.shape:
            return outcome
        return _from_map(resized(soft, truth.shape))

    @abstractmethod
    def measure(self, outcome: Outcome, image: Array | None, truth: Any) -> Sums: ...

    def of_clip(self, sums: Sums, clip: str) -> Sums:
        """A frame's sums, filed under its clip if the metrics are pooled by clip."""
        return sums

    def drawn(self, image: Array, planes: dict[str, Array], detections: list[Row]) -> Array:
        """A frame of the video: the result on an 8-bit RGB picture of the input."""
        return tinted(image, planes["masks"])

    @abstractmethod
    def views(self, outcome: Outcome, image: Array, truth: Any) -> Views:
        """The report compares "input" and "truth" with the others."""

    def clip_files(self, clip: str, detections: dict[int, list[Row]]) -> dict[str, bytes]:
        """Files of a whole clip, from the detections under each frame's number."""
        return {}


def read_ignored(settings: Settings) -> Tensor | None:
    if settings.ignore is None:
        return None
    if not settings.ignore.is_file():
        raise InputError(f"ignore '{settings.ignore}' is not a file")
    mask = read_mask(Source("ignore", settings.ignore), settings.max_pixels)
    return torch.from_numpy(mask)


def _from_map(soft: Array) -> Outcome:
    return Outcome({"maps": soft, "masks": (soft > 127) * np.uint8(255)})


def trial_image() -> Tensor:
    return torch.rand(3, 128, 128, generator=torch.Generator().manual_seed(0), device="cpu")


def status_rows(result: Prediction) -> list[Row]:
    columns = (column.tolist() for column in result.status)
    return [
        dict(zip(result.status._fields, row, strict=True)) for row in zip(*columns, strict=True)
    ]
