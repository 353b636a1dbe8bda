"""From the words of a command to a Call. Paths never meet Hydra's grammar."""

import itertools
import json
import os
import re
from collections.abc import Iterable, Sequence
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, field
from typing import Any

from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.core.override_parser.types import Glob, Override, QuotedString
from hydra.errors import HydraException

from lrtorch.app.options.config_file import AS_TYPED, ConfigFile, Literal, leaves
from lrtorch.app.options.experiment import OF_A_METHOD, Experiment, is_plain_config, naming
from lrtorch.config import (
    NO_BREAK_SPACES,
    Config,
    compose,
    flatten,
    options,
    with_plain_spaces,
)
from lrtorch.errors import InputError, suggestion

_SWITCHES = {"-m": "--multirun", "--multirun": "--multirun", "--resolve": "--resolve"}
_FLAGS = {
    "-cp": "--config-path",
    "-cd": "--config-dir",
    "-cn": "--config-name",
    "-c": "--cfg",
    "-p": "--package",
    "-i": "--import",
}


@dataclass
class Call:
    multirun: bool = False
    show: str | None = None  # "job", "hydra" or "all"
    package: str | None = None  # the part of it to show
    file: ConfigFile = field(default_factory=ConfigFile)
    folders: tuple[str, ...] = ()  # they hold the user's own options and experiments
    imports: tuple[str, ...] = ()  # modules whose classes a config may build
    values: dict[str, list[Any]] = field(default_factory=dict)  # more than one makes a grid
    spaces: dict[str, str] = field(default_factory=dict)  # the same as typed, for other sweepers
    added: set[str] = field(default_factory=set)  # keys given with a plus
    for_hydra: list[str] = field(default_factory=list)  # the launcher's and sweeper's settings
    experiment: Experiment | None = None
    compare: str | None = None  # another tool's maps, which make one more job
    _sweep_dir: str | None = None

    @classmethod
    def parse(cls, words: Sequence[str]) -> "Call":
        flags, settings = _split([piece for word in words for piece in _unpasted(word)])
        call = cls(multirun="--multirun" in flags, imports=tuple(flags.get("--import", ())))
        call.show, call.package = (flags.get(name, [None])[-1] for name in ("--cfg", "--package"))
        if call.show not in (None, "job", "hydra", "all"):
            raise InputError(f"--cfg takes job, hydra or all, got '{call.show}'")
        call.file, call.folders = ConfigFile.named_by(flags)
        for word in settings:
            call.add(word)
        call._take_jobs()
        call._take_sweep_dir()
        return call

    def _take_sweep_dir(self) -> None:
        """Hydra's name for a sweep's folder is another for ours."""
        folder = self._sweep_dir
        if folder is None:
            return
        if "${" in folder or self.values.get("output", [folder]) != [folder]:
            raise InputError(
                "hydra.sweep.dir is a plain path that stands for output=; give one of them"
            )
        self.values["output"] = [Literal(folder)]

    def _take_jobs(self) -> None:
        """A paper's experiment and `compare` add jobs, and are no settings of any one job."""
        self.compare = self.values.pop("compare", [None])[0]
        in_file = [name for key, name in self.file.settings if key == "experiment"]
        names = [str(name) for name in self.values.get("experiment", in_file[-1:])]
        if all(is_plain_config(name, self.folders) for name in names):
            return
        if "experiment" not in self.values and names[0] not in options("experiment", self.folders):
            return  # such as null; it is read as any other option of the file is
        if len(names) > 1:
            raise InputError("an experiment with tables runs alone; give one name")
        self.experiment = Experiment.found(names[0], self.folders)
        self.values.pop("experiment", None)
        self.file.settings = [pair for pair in self.file.settings if pair[0] != "experiment"]
        self.added |= self.experiment.added
        self.multirun = True

    def add(self, word: str) -> None:
        key, _, text = word.partition("=")
        name = key.lstrip("+")
        if name == "hydra.sweep.dir":
            self._sweep_dir = text
        elif name == "hydra.sweep.subdir":
            raise InputError("hydra.sweep.subdir has no effect: jobs are numbered, under output=")
        elif name.startswith(("hydra.", "hydra/")):
            self.for_hydra.append(word)
        elif name in (*AS_TYPED, "compare"):
            self.values[name] = [None if text == "null" else Literal(text)]
        else:
            if "sort(" in text:
                text = re.sub(r"range\([^()]*\)", _spelt_out, text)
            override = _parse(f"{key}={text}")
            name = override.key_or_group.replace("/", ".")
            self.values[name] = _values(override, self.folders)
            if override.is_delete() or not self.values[name]:
                raise InputError(f"'{word}' gives no value; a group is turned off with 'none'")
            self.spaces.pop(name, None)
            if override.is_sweep_override():
                self.spaces[name] = text
            if word.startswith("+"):
                self.added.add(name)
            if name.endswith("._target_"):  # typing a class names its module
                self.imports += tuple(str(x).rpartition(".")[0] for x in self.values[name])

    @property
    def searches(self) -> bool:
        """Whether a sweeper other than the grid picks the jobs."""
        chosen = [w.partition("=")[2] for w in self.for_hydra if w.startswith("hydra/sweeper=")]
        return bool(chosen) and chosen[-1] != "basic"

    def named_keys(self, of_row: Iterable[str] = ()) -> list[str]:
        """The model's keys that were typed, or named in a config. A saved model names none."""
        named = [*(key for key, _ in self.file.settings), *self.values, *of_row]
        return [key.removeprefix("model.") for key in named if key.startswith("model.")]

    def chosen_model(self) -> str | None:
        """A name for the model, if the user chose one or set any of its keys."""
        given = dict(self.file.settings) | {key: values[0] for key, values in self.values.items()}
        if isinstance(given.get("model"), str):
            return str(given["model"])
        is_chosen = any(key.partition(".")[0] in ("model", "paper") for key in given)
        return "your model" if is_chosen else None

    def check(self) -> None:
        swept = [key for key, values in self.values.items() if len(values) > 1]
        if not self.multirun and swept:
            raise InputError(f"{swept[0]} has several values; add -m to sweep over them")
        if not self.multirun and self.for_hydra and not self.show:
            raise InputError(f"{self.for_hydra[0]} sets up a sweep's launcher; add -m")
        if self.compare is not None and (self.searches or not self.multirun):
            raise InputError("compare adds a job to a grid or an experiment; alone, use maps=")
        if self.experiment and (swept or self.searches):
            raise InputError("an experiment chooses its own models and sweeps; leave yours out")
        if self.experiment:
            self.experiment.check_reach(self._overrides())
        ranges = [key for key, text in self.spaces.items() if "interval(" in text]
        if ranges and not self.searches:
            raise InputError(
                f"a grid cannot sweep {ranges[0]}'s interval; add hydra/sweeper=optuna"
            )

    def _overrides(self) -> Config:
        """The typed settings, under dotted keys."""
        return dict(leaves({key: values[0] for key, values in self.values.items()}))

    def naming(self, number: int) -> AbstractContextManager[None]:
        """Within it, an error names the row of an experiment that this job is."""
        if self.experiment is None:
            return nullcontext()
        return naming(
            f"experiment '{self.experiment.source}', job '{self.labels()[number]['method']}'"
        )

    def words(self, job: Config) -> str:
        """What a job of an experiment runs, as it would be typed."""
        words = [f"config={os.path.basename(self.file.path)}"] if self.file.settings else []
        own = {key: value for key, value in job.items() if key.partition(".")[0] in OF_A_METHOD}
        for key, value in flatten(own):
            group = key.replace(".", "/")
            text = json.dumps(value) if value is None or isinstance(value, bool) else value
            words.append(f"{group if options(group, self.folders) else key}={text}")
        return " ".join(words)

    def varied(self) -> list[dict[str, Any]]:
        """For each job of the grid, the settings in which it differs from the others."""
        swept = {key: values for key, values in self.values.items() if len(values) > 1}
        if self.searches:  # enough to try each choice and each end of a range once
            return [{key: value} for key, values in swept.items() for value in values[:8]] or [{}]
        jobs = [dict(zip(swept, job, strict=True)) for job in itertools.product(*swept.values())]
        if self.experiment is not None:
            jobs = list(self.experiment.jobs(self._overrides()).values())
        return jobs if self.compare is None else [*jobs, jobs[0] | {"maps": Literal(self.compare)}]

    def labels(self) -> list[dict[str, Any]]:
        """What tells each job of the grid from the others, in a table."""
        if self.experiment is None:
            labels = self.varied()
            return labels if self.compare is None else [*labels[:-1], {"maps": self.compare}]
        joined = [] if self.compare is None else [f"maps={self.compare}"]
        return [{"method": name} for name in (*self.experiment.jobs(), *joined)]


def _unpasted(word: str) -> list[str]:
    """A shell does not split at the no-break spaces in a command that was pasted from a page."""
    key, _, value = word.partition("=")
    if word == with_plain_spaces(word) or os.path.lexists(value or word):
        return [word]
    pieces = re.split(rf"[{NO_BREAK_SPACES}]+(?=[-+\w./]+=|-)", word)
    is_one_path = len(pieces) == 1 and key in AS_TYPED
    return pieces if is_one_path else [piece.strip(NO_BREAK_SPACES) for piece in pieces if piece]


def _split(words: Sequence[str]) -> tuple[dict[str, list[str]], list[str]]:
    flags: dict[str, list[str]] = {}
    settings, rest = [], iter(words)
    for word in rest:
        key, equals, value = word.partition("=")
        if word in _SWITCHES:
            flags[_SWITCHES[word]] = []
        elif key in (*_FLAGS, *_FLAGS.values(), "config") and (equals or key != "config"):
            if not (value := value if equals else next(rest, "")):
                raise InputError(f"{key} needs a value")
            flags.setdefault(_FLAGS.get(key, key), []).append(value)
        elif word.startswith("-"):
            known = ("--multirun", "--help", "--version", *_FLAGS.values())
            plain = key.lstrip("-").replace("-", "_")
            advice = f"write {plain}=VALUE" if plain in compose([]) else suggestion(key, known)
            raise InputError(f"unknown flag '{key}'; {advice}")
        elif not equals:
            raise InputError(f"'{word}' is not key=value; did you mean input={word}?")
        else:
            settings.append(word)
    return flags, settings


def _parse(word: str) -> Override:
    try:
        return OverridesParser.create().parse_override(word)
    except HydraException as error:
        raise InputError(f"cannot read '{word}': {str(error).splitlines()[0]}") from None


def _spelt_out(found: re.Match[str]) -> str:
    """Hydra sorts a range by swapping its ends, which gives other values (its issue 3228)."""
    return f"choice({','.join(_parse(f'key={found[0]}').sweep_string_iterator())})"


def _values(override: Override, folders: tuple[str, ...]) -> list[Any]:
    value: Any = override.value()
    if isinstance(value, Glob):
        return list(value.filter(options(override.key_or_group.replace(".", "/"), folders)))
    if override.is_interval_sweep():
        return [value.start, value.end]
    values = override.sweep_iterator() if override.is_sweep_override() else [value]
    return [item.text if isinstance(item, QuotedString) else item for item in values]
