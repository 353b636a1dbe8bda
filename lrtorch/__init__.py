"""Low-rank plus sparse decomposition as batched PyTorch, and vision tools built on it."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from lrtorch.compat import moved  # noqa: F401
from lrtorch.errors import ConvergenceWarning, InputError
from lrtorch.version import __version__ as __version__

if TYPE_CHECKING:
    from lrtorch import nn as nn
    from lrtorch.config import list_models
    from lrtorch.decomposition import decompose
    from lrtorch.embedding import embed
    from lrtorch.estimator import RobustPCA as RobustPCA
    from lrtorch.factory import create_model
    from lrtorch.tracing import export

__all__ = [
    "ConvergenceWarning",
    "InputError",
    "create_model",
    "decompose",
    "embed",
    "export",
    "list_models",
]

# Loaded on first use, so that the command line can answer without importing torch.
_HOMES = {
    "RobustPCA": "estimator",  # not in __all__, since it needs an extra
    "create_model": "factory",
    "decompose": "decomposition",
    "embed": "embedding",
    "export": "tracing",
    "list_models": "config",
}


def __getattr__(name: str) -> Any:
    if name == "nn":
        return import_module("lrtorch.nn")
    if name not in _HOMES:
        raise AttributeError(f"module 'lrtorch' has no attribute '{name}'")
    return getattr(import_module(f"lrtorch.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
