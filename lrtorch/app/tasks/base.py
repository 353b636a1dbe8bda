"""What a task tells the rest of the application."""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, ClassVar

import numpy as np
import torch
from PIL import Image
from torch import Tensor

from lrtorch.app.options.settings import Settings
from lrtorch.app.tasks.drawing import Views, resized, tinted
from lrtorch.errors import InputError
from lrtorch.imaging.metric import Metric, Sums
from lrtorch.imaging.model import Prediction
from lrtorch.io.pixels import as_photo, read_map, read_mask
from lrtorch.io.source import Array, Picture, Source
from lrtorch.io.tables import Row
from lrtorch.io.tensors import as_bytes as as_bytes
from lrtorch.io.tensors import as_tensor as as_tensor
from lrtorch.nn import Example, Schedule

OPTIONAL_KEYS = ("head", "fit", "cutouts", "boundaries", "levels", "labels", "ignore")
_PHOTOGRAPHS = ("astronaut", "chelsea", "coffee", "camera", "rocket")


@dataclass(frozen=True)
class Outcome:
    """One input's result."""

    planes: dict[str, Array]  # pictures, under the names of their folders
    row: Row = field(default_factory=dict)
    detections: list[Row] = field(default_factory=list)
    notes: tuple[str, ...] = ()
    for_scoring: Any = None  # whatever else the task's `measure` needs
    of_clip: dict[str, Array] = field(default_factory=dict)  # pictures, with a clip's last frame


class Task(ABC):
    title: ClassVar[str]
    clips: ClassVar[bool] = False  # whether it takes whole clips, through `follow`
    remembers: ClassVar[int | None] = None  # the frames that a resumed stream needs; None is all
    metrics: ClassVar[type[Metric]]
    headline: ClassVar[tuple[str, ...]]  # the first ranks images and jobs
    facts: ClassVar[tuple[str, ...]] = ()  # of a row, shown with its case
    trust: ClassVar[tuple[str, ...]] = ()  # the fact that ranks cases with no truth
    folders: ClassVar[tuple[str, ...]] = ("maps", "masks")
    clip_folders: ClassVar[tuple[str, ...]] = ()
    main_folder: ClassVar[str] = "masks"  # what output=NAME.png writes
    keys: ClassVar[tuple[str, ...]] = ()  # those of OPTIONAL_KEYS that it takes
    truth_suffixes: ClassVar[tuple[str, ...]] = ()
    detection_columns: ClassVar[tuple[str, ...]] = ()
    has_events: ClassVar[bool] = False  # whether its rows say how much is "moving"
    schedule: ClassVar[Schedule]  # of a fit to the user's labels

    def under(self, settings: Settings) -> "Task":
        """Itself, as a run's settings make it."""
        return self

    def prepare(self, model: Any, settings: Settings) -> None:
        """Some settings clash only once there is a matrix, such as a rank past its size."""
        model.predict(trial_image())

    def fit(self, model: Any, batches: Iterable[list[Tensor]]) -> bytes:
        raise NotImplementedError

    def read_fitted(self, model: Any, path: Path) -> Any:
        raise NotImplementedError

    def choose_head(self, model: Any, settings: Settings) -> None:
        """For a model that ends in a `MaskHead`."""
        if settings.head is not None:
            model.head = self.read_fitted(model, settings.head)
        if settings.fit is not None and settings.labels is None:
            raise InputError("fit needs labels=, a folder of masks to learn from")
        if settings.fit is not None and model.head is None:
            raise InputError("fit starts from the model's head, and this model has none")

    def read_label(self, source: Source, max_pixels: float) -> Tensor:
        """(H, W) of 1, 0, and NaN where the mask is void."""
        mask = read_mask(source, max_pixels).astype(np.float32)
        return torch.from_numpy(np.ma.filled(mask, np.nan))

    def examples(
        self, model: Any, images: list[Tensor], labels: dict[int, Tensor]
    ) -> Iterator[Example]:
        """Of the images that have a label, under their place in the list."""
        return iter(model.examples([images[at] for at in labels], list(labels.values())))

    def write_demo(self, images: Path, truths: Path) -> None:
        """Inputs for a run with none, and their truths if there are any."""
        from skimage import data

        for name in _PHOTOGRAPHS:
            Image.fromarray(getattr(data, name)()).save(images / f"{name}.png", compress_level=1)

    def interpret(self, picture: Picture) -> Picture:
        return as_photo(picture)

    def read_truth(self, source: Source, max_pixels: float) -> Any:
        return read_mask(source, max_pixels)

    def read_result(self, source: Source, max_pixels: float) -> Outcome:
        """Another tool's."""
        return _from_map(read_map(source, max_pixels))

    def at_size_of(self, outcome: Outcome, truth: Any) -> Outcome:
        """Another tool's result, at the size of its truth."""
        soft = outcome.planes["maps"]
        return outcome if soft.shape == truth.shape else _from_map(resized(soft, truth.shape))

    def follow(self, model: Any, chunks: Iterator[Tensor], held: bool) -> Iterator[Outcome]:
        """One for each frame of a clip, in order. Only a `held` clip fits in memory."""
        raise NotImplementedError

    def drawn(self, image: Array, planes: dict[str, Array], detections: list[Row]) -> Array:
        """A frame of the video: the result on an 8-bit RGB picture of the input."""
        return tinted(image, planes["masks"])

    def clip_files(self, clip: str, detections: dict[int, list[Row]]) -> dict[str, bytes]:
        """Files of a whole clip, from the detections under each frame's number."""
        return {}

    def of_clip(self, sums: Sums, clip: str) -> Sums:
        return sums

    @abstractmethod
    def predict(
        self, model: Any, images: list[Tensor], given: list[Tensor] | None
    ) -> Iterator[Outcome]: ...

    @abstractmethod
    def measure(self, outcome: Outcome, image: Array | None, truth: Any) -> Sums: ...

    @abstractmethod
    def views(self, outcome: Outcome, image: Array, truth: Any) -> Views:
        """The report compares "input" and "truth" with the others."""


def read_ignored(settings: Settings) -> Tensor | None:
    if settings.ignore is None:
        return None
    if not settings.ignore.is_file():
        raise InputError(f"ignore '{settings.ignore}' is not a file")
    mask = read_mask(Source("ignore", settings.ignore), settings.max_pixels)
    return torch.from_numpy(np.ma.filled(mask, 0) != 0)


def _from_map(soft: Array) -> Outcome:
    return Outcome({"maps": soft, "masks": (soft > 127) * np.uint8(255)})


def trial_image() -> Tensor:
    return torch.rand(3, 128, 128, generator=torch.Generator().manual_seed(0))


def without_void(plane: Array, truth: Array) -> Array:
    """Where the truth is void, nothing counts as found and nothing as missed."""
    void = np.ma.getmask(truth)
    return plane * ~void if np.shape(void) == plane.shape else plane


def status_rows(result: Prediction) -> list[Row]:
    columns = (column.tolist() for column in result.status)
    return [
        dict(zip(result.status._fields, row, strict=True)) for row in zip(*columns, strict=True)
    ]
