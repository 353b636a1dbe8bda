"""Running a pure step through torch.compile: one graph, for any batch and any size."""

import warnings
from collections.abc import Callable
from contextlib import ExitStack
from functools import cache
from typing import Any

import torch
from torch import Tensor

from lrtorch.ops.batches import map_tensors
from lrtorch.ops.devices import is_traced

Step = Callable[[Any, Any], Any]
_MOST_GRAPHS = 64  # one for each set of terms in the process
_failed: set[str] = set()  # the kinds of device that have no compiler


def _call(step: Step, given: Any, state: Any) -> Any:
    return step(given, state)


@cache
def _graph() -> Any:
    return torch.compile(_call, fullgraph=True, dynamic=True)


def compiled(step: Step) -> Step:
    """For one solve. Its first step runs eagerly, since blocks build their state in it."""
    started = untraceable = False

    def run(given: Any, state: Any) -> Any:
        nonlocal started, untraceable
        kind = state.residual.device.type
        if not started or untraceable or kind in _failed or is_traced(state.residual):
            started = True
            return step(given, state)
        try:
            return _run_graph(step, given, state)
        except torch._dynamo.exc.BackendCompilerFailed as error:
            _failed.add(kind)
            cause = str(getattr(error, "inner_exception", error)).strip().splitlines()[0]
            message = f"compile=true needs a compiler for {kind}, so lrtorch runs eagerly: {cause}"
        except torch._dynamo.exc.Unsupported as error:
            untraceable = True
            cause = str(error).strip().splitlines()[0]
            message = f"this torch cannot compile these terms, so lrtorch runs eagerly: {cause}"
        warnings.warn(message, RuntimeWarning, stacklevel=2)
        return step(given, state)

    return run


def _run_graph(step: Step, given: Any, state: Any) -> Any:
    from torch._dynamo import config as dynamo
    from torch.fx.experimental import _config as shapes

    # The compiler would take a batch of one, or a change of strides, for a new case.
    alone = len(state.residual) == 1

    def regular(x: Tensor) -> Tensor:
        if alone:
            return torch.cat([x, x]).contiguous()
        return x.contiguous()

    with ExitStack() as stack:
        stack.enter_context(shapes.patch(use_duck_shape=False))  # type: ignore[attr-defined]
        stack.enter_context(dynamo.patch(cache_size_limit=_MOST_GRAPHS, specialize_float=True))
        state = _graph()(step, *map_tensors(regular, (given, state)))
    if alone:
        return map_tensors(lambda x: x[:1], state)
    return state
