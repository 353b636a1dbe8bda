"""config.yaml: written whole, and read back however an editor has saved it."""

import codecs
import os
import re
from pathlib import Path

import yaml

from lrtorch.config import Config
from lrtorch.errors import InputError, suggestion

PATH_KEYS = ("input", "output", "truth", "maps", "boundaries", "head", "fit")


class _Loader(yaml.SafeLoader):
    """Reads 1e-3 as a number, as Hydra does and YAML 1.1 does not."""


_Loader.add_implicit_resolver(
    "tag:yaml.org,2002:float", re.compile(r"[-+]?\d+\.?\d*[eE][-+]?\d+$"), list("-+0123456789")
)


def dump_config(config: Config) -> str:
    return yaml.safe_dump(config, sort_keys=False, allow_unicode=True, width=1000)


def read_config(path: str | Path, defaults: Config) -> Config:
    try:
        text = _decode(Path(os.path.expanduser(path)).read_bytes())
        config, as_typed = yaml.load(text, _Loader), yaml.load(text, yaml.BaseLoader)
    except OSError as error:
        raise InputError(f"config '{path}' cannot be read: {error.strerror}") from None
    except (UnicodeError, ValueError, yaml.YAMLError) as error:
        cause = " ".join(str(error).split())
        raise InputError(f"config '{path}' is not YAML in UTF-8 or UTF-16: {cause}") from None
    if not isinstance(config, dict) or not isinstance(config.get("model", {}), dict):
        raise InputError(f"config '{path}' must hold keys and values, as a saved config.yaml does")
    for key in config:
        if key not in defaults:
            advice = suggestion(str(key), defaults)
            raise InputError(f"config '{path}' has an unknown key '{key}'; {advice}")
    return config | {key: as_typed[key] for key in PATH_KEYS if config.get(key) is not None}


def _decode(data: bytes) -> str:
    if data.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return data.decode("utf-32")
    if data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return data.decode("utf-16")
    if 0 in data[:2]:  # UTF-16 with no mark: the first letter is ASCII
        return data.decode("utf-16-le" if data[0] else "utf-16-be")
    return data.decode("utf-8-sig")
