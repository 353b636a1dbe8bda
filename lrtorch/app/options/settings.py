"""A run's config, checked."""

import copy
import os
import re
from dataclasses import dataclass, field, fields
from pathlib import Path

from lrtorch.app.options.config_file import PATH_KEYS
from lrtorch.app.options.trust import Unsaved
from lrtorch.config import Config, locate
from lrtorch.errors import InputError, check_choice, check_flag, check_number
from lrtorch.version import __version__


@dataclass(frozen=True)
class Settings:
    """conf/config.yaml says what each key means."""

    input: Path | None
    output: Path
    truth: Path | None
    maps: Path | None
    boundaries: Path | None
    head: Path | None
    fit: Path | None
    frames: str | None
    cutouts: bool
    device: str
    compile: bool
    batch_size: int | str  # or "auto"
    workers: int | str
    resume: bool
    overwrite: bool
    max_pixels: int
    metric: str | None
    model: Config
    levels: int | None = None
    labels: Path | None = None
    ignore: Path | None = None
    mask_format: str = "auto"
    mask_background: str | None = None
    export: Path | None = None
    size: str | None = None
    steps: int | None = None
    cache: Path | None = None
    cache_size: float = 10
    split: bool | None = None  # moved into the model's config, if it is given
    dataset: str | None = None
    classes: str | None = None
    min_confidence: float = 0.0
    min_score: float = 0.0
    min_area: float = 0
    val_share: float = 0.2
    check: bool = False
    version: str | None = None
    imports: tuple[str, ...] = ()  # from the command line alone, and never saved
    unsaved: dict[str, Unsaved] = field(default_factory=dict)  # keys that read the environment

    @classmethod
    def of(
        cls,
        config: Config,
        imports: tuple[str, ...] = (),
        unsaved: dict[str, Unsaved] | None = None,
    ) -> "Settings":
        for key in ("cutouts", "compile", "resume", "overwrite"):
            check_flag(key, config[key])
        for key, least in (("batch_size", 1), ("workers", 0)):
            if config[key] not in ("auto", None):
                check_number(key, config[key], least=least, whole=True)
        if config.get("levels") is not None:
            check_number("levels", config["levels"], least=1, most=255, whole=True)
        check_number("max_pixels", config["max_pixels"], least=1)
        for first, second in (
            ("resume", "overwrite"),
            ("fit", "head"),
            ("fit", "maps"),
            ("maps", "boundaries"),
        ):
            if config[first] and config[second]:
                raise InputError(f"give {first} or {second}, not both")
        if config.get("labels") and not (config["fit"] and config["input"]):
            raise InputError("labels needs input and fit=FILE; to score a run, use truth")
        if config["head"] in ("none", "builtin") and not os.path.isfile(config["head"]):
            config = _with_named_head(config)
        if config.get("split") is not None:
            config = _with_split(config)
        if config["output"] is None:
            raise InputError("output must name a folder")
        if config["input"] is None and config["maps"] is None:
            for key in ("truth", "boundaries"):
                if config[key] is not None:
                    raise InputError(f"{key} needs input, the images that it belongs to")
        typed: Config = {key: _path(key, config.get(key)) for key in PATH_KEYS}
        _part(config["frames"])
        typed["device"] = str(config["device"])
        settings = cls(**(config | typed), imports=imports, unsaved=unsaved or {})
        check_number("cache_size", settings.cache_size, above=0)
        settings._check_export()
        settings._check_dataset()
        check_flag("check", settings.check)
        for key in ("input", "maps", "head", "fit", "export", "dataset") if settings.check else ():
            if getattr(settings, key) is not None:
                raise InputError(f"check runs on its own sample pictures; leave {key} out")
        return settings

    def _check_export(self) -> None:
        if self.export is None:
            if self.size is not None or self.steps is not None:
                raise InputError("size and steps are for export=FILE")
        elif self.export.suffix.lower() not in (".pt2", ".onnx"):
            raise InputError(f"export '{self.export}' must end in .pt2 or .onnx")
        elif self.fit is not None:
            raise InputError("give export or fit, not both; export a fitted head with head=")
        elif not re.fullmatch(r"\d+[xX]\d+", str(self.size)):
            raise InputError(f"export needs size=HEIGHTxWIDTH, such as 480x640; got {self.size!r}")

    def _check_dataset(self) -> None:
        check_number("min_confidence", self.min_confidence, least=0, most=1)
        check_number("min_score", self.min_score, least=0, most=1)
        check_number("min_area", self.min_area, least=0)
        check_number("val_share", self.val_share, least=0, most=0.9)
        if self.classes is not None:
            check_choice("classes", self.classes, ("folders",))
        if self.dataset is None:
            for key in ("classes", "min_confidence", "min_score", "min_area", "val_share"):
                if getattr(self, key) != getattr(Settings, key):
                    raise InputError(f"{key} is for a data set; add dataset=coco or dataset=yolo")
            return
        check_choice("dataset", self.dataset, ("coco", "yolo"))
        if self.maps is not None or self.export is not None:
            raise InputError("dataset takes the model's own results; leave maps and export out")

    @property
    def height_and_width(self) -> tuple[int, int]:
        height, width = map(int, str(self.size).lower().split("x"))
        return height, width

    @property
    def part(self) -> slice:
        return _part(self.frames)

    def to_save(self) -> Config:
        """A config that gives the same maps again, and by itself replaces nothing."""
        config = {each.name: getattr(self, each.name) for each in fields(self)[:-2]}
        config = {
            key: str(x) if isinstance(x, Path) else copy.deepcopy(x) for key, x in config.items()
        }
        for key in self.unsaved.keys() - {"paper"}:
            section, last = locate(config, key)
            section[last] = self.unsaved[key].written
        head = config["head"] or config["fit"]
        return config | {
            "head": head,
            "fit": None,
            "labels": None,
            "cache": None,
            "resume": False,
            "overwrite": False,
            "version": __version__,
        }

    def is_unsaved(self, key: str) -> bool:
        """Whether this dotted key, or a section that holds it, was read from the environment."""
        return any(f"{key}.".startswith(f"{section}.") for section in self.unsaved)

    def without_environment(self, message: str) -> str:
        """For a message that is stored: it may name a path that came from the environment."""
        for key in self.unsaved.keys() & set(PATH_KEYS):
            for value in self.unsaved[key].read:
                message = message.replace(value.rstrip("/") or value, f"<{key}>")
        return message


def _with_named_head(config: Config) -> Config:
    """head=none and head=builtin are short for the model's own key."""
    if "head" not in config["model"]:
        raise InputError("head is for other models: this one has none")
    choice = None if config["head"] == "none" else "builtin"
    return config | {"head": None, "model": config["model"] | {"head": choice}}


def _with_split(config: Config) -> Config:
    """split=false is short for the model's own key, which a config of 0.3.0 does not have."""
    check_flag("split", config["split"])
    if "refinement" not in config["model"]:
        raise InputError("split is for the saliency models; leave it out")
    return config | {"split": None, "model": config["model"] | {"split": config["split"]}}


def _part(text: object) -> slice:
    if text is None:
        return slice(None)
    found = re.fullmatch(r"(-?\d+)?:(-?\d+)?(?::(0*[1-9]\d*)?)?", str(text).replace(" ", ""))
    if found is None:
        raise InputError(
            f"frames must be START:STOP:STEP as in Python, such as 100:400:2; got {text!r}"
        )
    return slice(*(number and int(number) for number in found.groups()))


def _path(key: str, text: object) -> Path | None:
    if text is None:
        return None
    if not isinstance(text, str) or not text or "\0" in text:
        raise InputError(f"{key} must be a path, got {text!r}")
    home = text == "~" or text.startswith(("~/", "~" + os.sep))
    return Path(os.path.expanduser(text) if home and not os.path.exists(text) else text).absolute()
