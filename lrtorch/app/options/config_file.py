"""Config files: written whole, and read back however short they are or an editor saved them."""

import locale
import os
import re
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import yaml

from lrtorch.app.console import complain
from lrtorch.compat.defaults import unrecorded_before_0_3, was_saved_before_0_3
from lrtorch.config import Config, flatten, locate, with_plain_spaces
from lrtorch.errors import InputError
from lrtorch.files import unicode_form
from lrtorch.version import __version__

PATH_KEYS = (
    "input",
    "output",
    "truth",
    "maps",
    "boundaries",
    "head",
    "fit",
    "labels",
    "ignore",
    "export",
    "cache",
)
AS_TYPED = (*PATH_KEYS, "frames", "mask_background", "size", "model.head", "model.features.weights")
_CODE_PAGES = "cp1252 cp1250 cp1251 cp1253 cp1254 cp932 gbk cp949 cp950 mac_roman cp850"


class Literal(str):
    """A path in which ${...} is not an interpolation."""


class _Loader(yaml.SafeLoader):
    """Reads 1e-3 as a number, as Hydra does and YAML 1.1 does not."""


_Loader.add_implicit_resolver(
    "tag:yaml.org,2002:float", re.compile(r"[-+]?\d+\.?\d*[eE][-+]?\d+$"), list("-+0123456789")
)


def dump_config(config: Config) -> str:
    return yaml.safe_dump(config, sort_keys=False, allow_unicode=True, width=1000)


@dataclass
class ConfigFile:
    """A file and those in its defaults list, as (dotted key, value) in the order they apply."""

    path: str = ""
    settings: list[tuple[str, Any]] = field(default_factory=list)

    @classmethod
    def named_by(cls, flags: dict[str, list[str]]) -> tuple["ConfigFile", tuple[str, ...]]:
        """The file that the flags name, if any, and the folders that hold further options."""
        folders = [*flags.get("--config-path", []), *flags.get("--config-dir", [])]
        folders = [os.path.abspath(os.path.expanduser(folder)) for folder in folders]
        if absent := [folder for folder in folders if not os.path.isdir(folder)]:
            raise InputError(f"the config folder '{absent[0]}' does not exist")
        name = flags.get("--config-name", ["config"])[-1]
        found = [_sibling(Path(folder), name) for folder in folders or ["."]]
        path = next((each for each in found if each.is_file()), found[0])
        wanted = (
            "--config-name" in flags or "--config-path" in flags or (folders and path.is_file())
        )
        if "config" in flags and "--config-name" not in flags:
            path, wanted = Path(os.path.expanduser(flags["config"][-1])), True
        if not wanted:
            return cls(), tuple(folders)
        body = read_file(path)
        folders += [str(path.parent.absolute())] if "defaults" in body else []
        return cls(str(path), list(_settings(path, body, ()))), tuple(dict.fromkeys(folders))


def _sibling(folder: Path, name: str) -> Path:
    return folder / (name if name.endswith((".yaml", ".yml")) else f"{name}.yaml")


def _settings(path: Path, body: Config, within: tuple[Path, ...]) -> Iterator[tuple[str, Any]]:
    listed = body.pop("defaults", None) or []
    if not isinstance(listed, list):
        raise InputError(f"config '{path}': defaults must be a list, such as [model: bfmn]")
    _warn_if_newer(path, body.get("version"))
    if _is_saved(body) and was_saved_before_0_3(body):
        _add_unrecorded(body)
    within = (*within, path.resolve())
    for entry in listed if "_self_" in listed else [*listed, "_self_"]:
        if isinstance(entry, dict):
            for words, option in entry.items():
                group = str(words).split()[-1].lstrip("/")
                yield group if group.startswith("hydra/") else group.replace("/", "."), option
        elif entry == "_self_":
            yield from leaves(body)
        else:
            other = _sibling(path.parent, str(entry).lstrip("/"))
            if other.stem == "config" and (not other.is_file() or other.resolve() in within):
                continue  # lrtorch's own, which always comes first
            if other.resolve() in within:
                raise InputError(f"config '{path}' and '{other}' list each other in defaults")
            yield from _settings(other, read_file(other), within)


def _warn_if_newer(path: Path, version: Any) -> None:
    def numbers(text: Any) -> list[int]:
        return [int(number) for number in re.findall(r"\d+", str(text))[:3]]

    if numbers(version) > numbers(__version__):
        complain(
            f"config '{path}' was saved by lrtorch {version}, and this is {__version__}, "
            "so its results may differ; upgrade lrtorch"
        )


def _add_unrecorded(body: Config) -> None:
    for key, value in unrecorded_before_0_3(dict(flatten(body))).items():
        part, _, name = key.rpartition(".")
        section, last = locate(body, part)
        section[last][name] = value


def leaves(body: Config, prefix: str = "") -> Iterator[tuple[str, Any]]:
    """Each value under its dotted key. A part that has a _target_ stays whole."""
    for key, value in body.items():
        name = prefix + (str(key) if prefix.startswith("hydra") else str(key).replace("/", "."))
        if isinstance(value, dict) and ("_target_" not in value or name.startswith("hydra")):
            yield from leaves(value, f"{name}.")
        else:
            yield name, value


def read_file(path: Path) -> Config:
    try:
        data = path.read_bytes()
    except OSError as error:
        raise InputError(f"config '{path}' cannot be read: {error.strerror}") from None
    try:
        try:
            return _parse(path, data.decode(unicode_form(data)))
        except UnicodeError:
            return _from_code_page(path, data)
    except (ValueError, yaml.YAMLError, RecursionError) as error:
        raise InputError(f"config '{path}' is not YAML: {' '.join(str(error).split())}") from None


def _from_code_page(path: Path, data: bytes) -> Config:
    """A file does not say which code page it is in, but its paths exist only in the right one."""
    readings: dict[str, Config] = {}
    for page in (locale.getpreferredencoding(False), *_CODE_PAGES.split()):
        with suppress(UnicodeError, yaml.YAMLError):
            readings[page] = _parse(path, data.decode(page))
    if not readings:
        raise yaml.YAMLError("it is not text in Unicode or a common code page")

    def accented(page: str) -> list[str]:
        paths = (str(readings[page].get(key) or "") for key in PATH_KEYS)
        return [text for text in paths if not text.isascii()]

    page = max(readings, key=lambda each: sum(map(os.path.exists, accented(each))))
    if accented(page) and not any(map(os.path.exists, accented(page))):
        complain(f"config '{path}' is not UTF-8; as {page}, it names '{accented(page)[0]}'")
    return readings[page]


def _parse(path: Path, text: str) -> Config:
    text = text.rstrip("\x1a\0")  # DOS's end of file, or padding
    spaced = with_plain_spaces(text)
    body, as_typed = yaml.load(spaced, _Loader), yaml.load(spaced, yaml.BaseLoader)
    if not isinstance(body, dict):
        raise InputError(f"config '{path}' must hold keys and values, as a saved config.yaml does")
    if spaced != text:
        as_typed |= _paths_with_odd_spaces(text, body)
    for key in (*PATH_KEYS, "frames"):  # so that a folder named 2024_01 or `no` keeps its name
        if body.get(key) is not None and isinstance(text := as_typed.get(key), str):
            body[key] = Literal(text) if "${" in text and _is_saved_path(text, body) else text
    return body


def _is_saved(body: Config) -> bool:
    return isinstance(body.get("model"), dict) and "_target_" in body["model"]


def _paths_with_odd_spaces(text: str, body: Config) -> Config:
    """A file's name may really hold a no-break space: if it exists, or if lrtorch saved it."""
    try:
        exact = dict(yaml.load(text, yaml.BaseLoader))
    except (yaml.YAMLError, ValueError, TypeError):
        return {}
    paths = {key: exact[key] for key in PATH_KEYS if isinstance(exact.get(key), str)}
    return {key: path for key, path in paths.items() if _is_saved(body) or os.path.exists(path)}


def _is_saved_path(text: str, body: Config) -> bool:
    """lrtorch saves paths as they are, so ${ in one is a name unless a key follows it."""
    named = re.match(r"[^$]*\$\{([\w.]*)", text)
    key = named[1].split(".")[0] if named else ""
    return os.path.exists(text) or (_is_saved(body) and key not in (*body, "oc", "now"))
