"""Hashes of tensors, settings and weights, for the keys of caches. All processes agree on them."""

import hashlib
from collections.abc import Mapping
from dataclasses import fields, is_dataclass
from types import FunctionType
from typing import Any

import torch
from torch import Tensor, nn
from torch.utils.weak import WeakIdKeyDictionary

from lrtorch.version import __version__

_digests = WeakIdKeyDictionary()  # each weight's hash, and its state when it was hashed


def digest(tensor: Tensor) -> str:
    """A hash of a tensor's shape, type and values."""
    hashed = hashlib.sha256(f"{tuple(tensor.shape)} {tensor.dtype}".encode())
    hashed.update(_flat(tensor).cpu().view(torch.uint8).numpy().data)
    return hashed.hexdigest()[:32]


def fingerprint(*parts: Any, length: int = 16) -> str:
    """A hash of the release, and of every setting and weight of models or their parts."""
    return hashlib.sha256(f"{__version__} {_described(parts)}".encode()).hexdigest()[:length]


def _flat(tensor: Tensor) -> Tensor:
    return tensor.as_subclass(Tensor).detach().contiguous().flatten()


def _weights_digest(tensor: Tensor) -> str:
    """Hashing a backbone takes long, so it is done again only after a change."""
    if tensor.is_inference() or tensor.element_size() != 4:
        return digest(tensor)
    # A write through .data leaves the version as it was. A forked worker may not read a GPU.
    checksum = int(_flat(tensor).view(torch.int32).sum(dtype=torch.int32)) if tensor.is_cpu else 0
    state = tensor.data_ptr(), tensor._version, checksum
    if _digests.get(tensor, (None,))[0] != state:
        _digests[tensor] = state, digest(tensor)
    return str(_digests[tensor][1])


def _described(value: Any) -> str:
    """The repr of a plain object is its address, and that of a tensor leaves values out."""
    if isinstance(value, Tensor):
        return _weights_digest(value)
    if isinstance(value, Mapping):
        return str(sorted((str(key), _described(each)) for key, each in value.items()))
    if isinstance(value, tuple | list):
        return f"[{', '.join(map(_described, value))}]"
    if isinstance(value, FunctionType):
        enclosed = [cell.cell_contents for cell in value.__closure__ or ()]
        constants = [x for x in value.__code__.co_consts if isinstance(x, int | float | str)]
        return _described([value.__qualname__, value.__code__.co_code, constants, enclosed])
    name = f"{type(value).__module__}.{type(value).__qualname__}"
    if isinstance(value, nn.Module):
        settings = {k: x for k, x in vars(value).items() if k[0] != "_" and k != "training"}
        settings.pop("config", None)  # transformers prints its own slowly, once for each layer
        held = value._parameters | value._buffers | value._modules
        return f"{name} {_described(settings | held)}"
    if is_dataclass(value):
        return f"{name} {_described({x.name: getattr(value, x.name) for x in fields(value)})}"
    if type(value).__repr__ is object.__repr__:
        return f"{name} {_described(getattr(value, '__dict__', {}))}"
    return repr(value)
