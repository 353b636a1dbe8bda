"""An experiment's file: its tables and sweeps, checked, and the jobs that they make."""

import re
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, NamedTuple

import yaml

from lrtorch.app.options.config_file import leaves, read_file
from lrtorch.config import Config, Folders, check_option, compose, options, read_option
from lrtorch.errors import InputError, suggestion

_KEYS = ("defaults", "title", "shared", "rows", "tables", "sweeps")
_TABLE_KEYS = ("title", "rows", "measures", "printed_on", "note")
# A row may set these. The others, such as the data, must be the same for a table to compare.
OF_A_METHOD = ("model", "paper", "head", "split", "maps", "boundaries", "compile")


class Sweep(NamedTuple):
    values: list[float]
    run: Config  # the settings of its jobs, beside the shared ones
    measures: list[str]  # to plot; with none, the metric that ranks the jobs


@dataclass(frozen=True)
class Experiment:
    """`docs/sweeps.md` describes the file's keys. Here all settings are under dotted keys."""

    title: str
    shared: Config = field(default_factory=dict)
    tables: list[Config] = field(default_factory=list)
    sweeps: Config = field(default_factory=dict)
    added: frozenset[str] = frozenset()  # the keys that were written with a plus
    source: str = ""  # its name, or the user's file

    @classmethod
    def named(cls, name: str) -> "Experiment":
        """One of lrtorch's own."""
        return cls(name, source=name)._with(read_option("experiment", name))

    @classmethod
    def found(cls, name: str, folders: Folders, within: tuple[Path, ...] = ()) -> "Experiment":
        """The user's own of this name, or else lrtorch's. `within` are the files that extend it."""
        check_option("experiment", name, folders)
        path = next((x for x in _files(name, folders) if x not in within), None)
        if path is None and name in options("experiment"):
            return cls.named(name)
        if path is None:
            raise InputError(f"'{name}' is among its own defaults")
        body = read_file(path)
        with naming(f"experiment '{path}'"):
            _check_no_key_is_repeated(path)
            bases = [x for x in _as(list, body.get("defaults"), "defaults") if x != "_self_"]
            if len(bases) > 1 or not all(isinstance(base, str) for base in bases):
                raise InputError("defaults must name one experiment, such as [bfmn_paper]")
            base = cls.found(bases[0], folders, (*within, path)) if bases else cls(name)
            experiment = replace(base, source=str(path))._with(body)
            if not within and not experiment.jobs():
                raise InputError("it has no job; give a row a `run`, or add a sweep")
            return experiment

    def _with(self, body: Config) -> "Experiment":
        """With a file's keys on top of its own. A row or a sweep that is null is taken out."""
        _check_keys(body, _KEYS, "; a file of plain settings begins with '# @package _global_'")
        added = set(self.added)
        with naming("shared"):
            shared = overridden(self.shared, _settings(body.get("shared"), compose([]), added))

        tables = [dict(table) for table in self.tables]
        for given in _as(list, body.get("tables"), "tables"):
            _add_table(tables, _as(dict, given, "each of tables"), added)
        if "rows" in body:
            title = tables[0]["title"] if tables else "Results"
            _add_table(tables, {"title": title, "rows": body["rows"]}, added)

        sweeps = {} if body.get("sweeps", {}) is None else dict(self.sweeps)
        for key, sweep in _as(dict, body.get("sweeps"), "sweeps").items():
            with naming(f"sweep '{key}'"):
                (name,) = _settings({key: 0}, OF_A_METHOD, added)
                _set_or_remove(sweeps, name, sweep if sweep is None else _sweep(sweep, added))

        title = str(body.get("title") or self.title)
        experiment = replace(self, title=title, shared=shared, sweeps=sweeps)
        return replace(experiment, tables=[x for x in tables if x["rows"]], added=frozenset(added))

    def methods(self) -> dict[str, Config]:
        """The settings of each row that we can run, under its name."""
        return {name: overridden(self.shared, run) for name, run in self._rows().items()}

    def jobs(self, typed: Config | None = None) -> dict[str, Config]:
        """The methods, and then each value of each sweep. All get the `typed` settings."""
        shared = overridden(self.shared, typed or {})
        return {name: overridden(shared, own) | (typed or {}) for name, own in self.own().items()}

    def own(self) -> dict[str, Config]:
        """For each job, the settings that it does not share."""
        jobs = self._rows()
        for key in self.sweeps:
            jobs |= {name: self.sweep(key).run | {key: x} for name, x in self.points(key)}
        return jobs

    def check_reach(self, typed: Config) -> None:
        """Raise InputError for a typed setting that some job would have to undo."""
        if typed.get("maps") is not None:
            raise InputError("maps would take the place of every job's model; use compare=")
        for name, own in self.own().items():
            for key in typed:
                if _in_full(key) in map(_in_full, own):
                    raise InputError(
                        f"{key} cannot reach every job, since '{name}' sets it. An experiment "
                        "keeps its own models and settings: leave it out, or add a row of your "
                        "own, in a file with the experiment in its defaults"
                    )

    def sweep(self, key: str) -> Sweep:
        given = self.sweeps[key]
        return given if isinstance(given, Sweep) else Sweep(given, {}, [])

    def points(self, key: str) -> Iterator[tuple[str, Any]]:
        """The name of each job that varies this key, and its value."""
        return ((f"{key}={value}", value) for value in self.sweep(key).values)

    def measures(self) -> list[str]:
        """All that its tables and sweeps name."""
        of_tables = [name for table in self.tables for name in table["measures"]]
        return [*of_tables, *(name for key in self.sweeps for name in self.sweep(key).measures)]

    def _rows(self) -> dict[str, Config]:
        runs: dict[str, Config] = {}
        for name, row in (pair for table in self.tables for pair in table["rows"].items()):
            if "run" in row and runs.setdefault(name, row["run"]) != row["run"]:
                raise InputError(f"two tables have a row '{name}', with other settings; rename one")
        return runs


def is_plain_config(name: str, folders: Folders) -> bool:
    """Whether the user's experiment is in Hydra's own form, which only sets keys."""
    path = next(_files(name, folders), None)
    if path is None:
        return False
    text = path.read_bytes().decode("utf-8-sig", "replace")
    try:
        body = read_file(path)
    except InputError:
        return True  # Hydra reads a file of comments alone, and names what else is wrong
    if body.keys() & {*_KEYS} - {"defaults"}:
        return False
    listed = body["defaults"] if isinstance(body.get("defaults"), list) else []
    sets_groups = body.keys() == {"defaults"} and any(isinstance(x, dict) for x in listed)
    return sets_groups or bool(re.search(r"#\s*@package\b", text))


def overridden(settings: Config, later: Config) -> Config:
    """An option, or a whole part, takes the place of all values within it."""
    parts = tuple(f"{key}." for key in later if key != "model")
    aliases = {*map(_in_full, later)}

    def stays(key: str) -> bool:
        return key in later or not (key.startswith(parts) or _in_full(key) in aliases)

    return {key: value for key, value in settings.items() if stays(key)} | later


def _in_full(key: str) -> str:
    """Two keys are short for the model's own."""
    return f"model.{key}" if key in ("head", "split") else key


@contextmanager
def naming(place: str) -> Iterator[None]:
    """Errors then say where they were found."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{place}: {error}") from None


def _files(name: str, folders: Folders) -> Iterator[Path]:
    paths = (Path(folder, "experiment", f"{name}.yaml") for folder in folders)
    return filter(Path.is_file, paths)


def _add_table(tables: list[Config], given: Config, added: set[str]) -> None:
    """One with the title of an earlier table, as far as its first comma, adds to that table."""
    _check_keys(given, _TABLE_KEYS)
    title = str(given.get("title") or f"Table {len(tables) + 1}")
    namesakes = (x for x in tables if title in (x["title"], x["title"].partition(",")[0]))
    if (table := next(namesakes, None)) is None:
        tables.append(table := {"title": title, "measures": [], "printed_on": "", "rows": {}})
    with naming(f"table '{title}'"):
        table |= {key: str(given[key] or "") for key in ("printed_on", "note") if key in given}
        rows = dict(table["rows"])
        if "measures" in given:
            table["measures"] = _measures(given["measures"])
        for name, row in _as(dict, given.get("rows"), "rows").items():
            with naming(f"row '{name}'"):
                checked = row if row is None else _row(row, table["measures"], added)
                _set_or_remove(rows, str(name), checked)
        table["rows"] = rows


def _row(given: Any, measures: list[str], added: set[str]) -> Config:
    row = dict(_as(dict, given, "a row"))
    _check_keys(row, ("run", "printed"), "; a row's settings go under `run`")
    if not row:
        raise InputError("a row needs `run`, `printed` or both")
    if "run" in row:
        row["run"] = _settings(row["run"], OF_A_METHOD, added)
    if "printed" in row:
        figures = _as(list, row["printed"], "printed")
        if not 0 < len(figures) <= len(measures) or any(
            isinstance(x, dict | list) for x in figures
        ):
            raise InputError(f"printed must follow its table's measures {measures}, got {figures}")
        row["printed"] = {x: y for x, y in zip(measures, figures, strict=False) if y is not None}
    return row


def _sweep(given: Any, added: set[str]) -> Sweep:
    sweep = given if isinstance(given, dict) else {"values": given}
    _check_keys(sweep, Sweep._fields)
    values = _as(list, sweep.get("values"), "its values")
    if not values or not all(type(value) in (int, float) for value in values):
        raise InputError(f"its values must be numbers, got {values}; give each option a row")
    run = _settings(sweep.get("run"), OF_A_METHOD, added)
    return Sweep(sorted(set(values)), run, _measures(sweep.get("measures")))


def _settings(given: Any, allowed: Iterable[str], added: set[str]) -> Config:
    """Under dotted keys. Those with a plus are noted in `added`."""
    written = dict(leaves(_as(dict, given, "settings")))
    added |= {key.lstrip("+") for key in written if key.startswith("+")}
    settings = {key.lstrip("+"): value for key, value in written.items()}
    for key in settings:
        section = key.partition(".")[0]
        if section not in compose([]):
            is_models = section in compose([])["model"]
            advice = f"did you mean 'model.{key}'?" if is_models else suggestion(section, allowed)
            raise InputError(f"unknown key '{key}'; {advice}")
        if section not in allowed:
            raise InputError(f"{key} must be the same in every job; put it under `shared`")
    return settings


def _measures(given: Any) -> list[str]:
    return [str(name) for name in _as(list, given, "measures")]


def _set_or_remove(entries: Config, name: str, entry: Any) -> None:
    if entry is not None:
        entries[name] = entry
    elif entries.pop(name, None) is None:
        advice = f"; {suggestion(name, entries)}" if entries else ""
        raise InputError(f"it is empty, and there is none of that name to take out{advice}")


def _as(kind: type, value: Any, name: str) -> Any:
    """The value, which must be a list or a dict. Nothing stands for an empty one."""
    if value is not None and not isinstance(value, kind):
        wanted = "a list" if kind is list else "keys and values"
        raise InputError(f"{name} must be {wanted}, got {value!r}")
    return value or kind()


def _check_keys(body: Config, known: tuple[str, ...], hint: str = "") -> None:
    for key in body.keys() - {*known}:
        advice = suggestion(str(key), known)
        raise InputError(f"unknown key '{key}'; {advice}{'' if advice.endswith('?') else hint}")


def _check_no_key_is_repeated(path: Path) -> None:
    """YAML would keep the last of two rows with one name, and drop the other without a word."""
    nodes, seen = [], set()
    with suppress(yaml.YAMLError):  # a file in a legacy code page goes unchecked
        nodes.append(yaml.compose(path.read_bytes(), yaml.SafeLoader))
    while nodes:
        node = nodes.pop()
        if id(node) in seen or not isinstance(node, yaml.CollectionNode):
            continue
        seen.add(id(node))
        if isinstance(node, yaml.SequenceNode):
            nodes += node.value
            continue
        names = [key.value for key, _ in node.value]
        for at, (key, value) in enumerate(node.value):
            if key.value in names[:at] and key.value != "<<":
                raise InputError(f"'{key.value}' is there twice, at line {key.start_mark.line + 1}")
            nodes.append(value)
