"""From a draft of the graph to the ONNX file that we hand out. It needs the onnx extra.

The file has its loops unrolled and its batch size free, and holds no local paths.
"""

import logging
import warnings
from collections.abc import Iterable, Iterator
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np
import onnx
import onnxruntime
import onnxscript
import torch

from lrtorch.errors import InputError
from lrtorch.io.source import Array
from lrtorch.ops.repeats import BEGIN, DOMAIN, END
from lrtorch.tracing import DRAFT_BATCH

OPSET = 18
Node = onnx.NodeProto


def onnx_bytes(program: torch.export.ExportedProgram, notes: dict[str, str]) -> bytes:
    """`notes` become its metadata."""
    model = _converted(program)
    nodes = list(_without_equal_booleans(_with_roomy_scatters(model.graph)))
    nodes = _used(_unrolled(_with_free_batch(nodes)), "maps")
    model.graph.ClearField("value_info")  # it has the draft's batch size
    model.graph.ClearField("node")
    model.graph.node.extend(nodes)
    for value in (*model.graph.input, *model.graph.output):
        value.type.tensor_type.shape.dim[0].dim_param = "batch"
    model = _folded(_folded(model))  # the first turns each CastLike into a Cast, which folds
    _remove_traces(model)
    domains = {node.domain for node in model.graph.node}
    opsets = [each for each in model.opset_import if each.domain in domains]
    model.ClearField("opset_import")
    model.opset_import.extend(opsets)
    for key, text in notes.items():
        model.metadata_props.add(key=key, value=text)
    return model.SerializeToString()


def _converted(program: torch.export.ExportedProgram) -> onnx.ModelProto:
    """The exporter is not asked to optimise: a runtime folds constants far sooner."""
    logging.getLogger("torch.onnx").setLevel(logging.ERROR)
    try:
        with warnings.catch_warnings(action="ignore"):
            converted: Any = torch.onnx.export(
                program,
                (),
                input_names=["images"],
                output_names=["maps"],
                opset_version=OPSET,
                dynamo=True,
                optimize=False,
                verbose=False,
            )
    except Exception as error:  # the exporter's own message holds the whole graph
        cause = str(error.__cause__ or error).strip().partition("\n")[0][:200]
        raise InputError(
            f"torch {torch.__version__} and onnxscript {onnxscript.__version__} cannot convert "
            f"this model to ONNX, which needs onnxscript 0.6.2 or later; .pt2 may work. {cause}"
        ) from error
    return converted.model_proto


def _folded(model: onnx.ModelProto) -> onnx.ModelProto:
    """With its constants worked out. That halves the nodes, and OpenCV misreads some of them."""
    options = onnxruntime.SessionOptions()
    options.log_severity_level = 3
    # The higher levels would bring in operators that only ONNX Runtime has.
    options.graph_optimization_level = onnxruntime.GraphOptimizationLevel.ORT_ENABLE_BASIC
    with TemporaryDirectory() as folder:
        options.optimized_model_filepath = str(Path(folder, "folded.onnx"))
        onnxruntime.InferenceSession(model.SerializeToString(), options, ["CPUExecutionProvider"])
        return onnx.load(options.optimized_model_filepath)


def _remove_traces(model: Any) -> None:
    """The exporter notes where each node came from, with the paths of this machine."""
    graph = model.graph
    graph.ClearField("value_info")
    inner = (node for function in model.functions for node in function.node)
    values = *graph.input, *graph.output, *graph.initializer
    for part in (model, graph, *model.functions, *graph.node, *inner, *values):
        part.ClearField("metadata_props")
        part.ClearField("doc_string")


def _with_roomy_scatters(graph: onnx.GraphProto) -> Iterator[Node]:
    """OpenCV refuses to scatter into fewer bins than there are entries, so spare ones are added."""
    sizes = {x.name: x.type.tensor_type.shape.dim for x in graph.value_info}
    for node in graph.node:
        if node.op_type != "ScatterElements" or not {*node.input[:2]} <= sizes.keys():
            yield node
            continue
        axis = next((each.i for each in node.attribute if each.name == "axis"), 0)
        bins, entries = (sizes[name][axis].dim_value for name in node.input[:2])
        if not 0 < bins < entries:
            yield node
            continue
        (name,) = node.output
        numbers = {"pads": [0, entries - bins], "start": [0], "end": [bins], "axes": [axis]}
        yield from (_constant(f"{name}/{key}", np.array(x, np.int64)) for key, x in numbers.items())
        padding = [node.input[0], f"{name}/pads", "", f"{name}/axes"]
        yield onnx.helper.make_node("Pad", padding, [f"{name}/padded"])
        node.input[0], node.output[0] = f"{name}/padded", f"{name}/roomy"
        yield node
        cut = [f"{name}/{key}" for key in ("roomy", "start", "end", "axes")]
        yield onnx.helper.make_node("Slice", cut, [name])


def _without_equal_booleans(nodes: Iterable[Node]) -> Iterator[Node]:
    """OpenCV cannot compare booleans, as the exporter does for the signs in a whole division."""
    booleans: set[str] = set()
    for node in nodes:
        booleans.update(node.output if node.op_type == "Less" else ())
        if node.op_type == "Equal" and node.input[0] in booleans:
            (name,) = node.output
            yield onnx.helper.make_node("Xor", node.input, [f"{name}/differs"])
            yield onnx.helper.make_node("Not", [f"{name}/differs"], [name])
        else:
            yield node


def _with_free_batch(nodes: Iterable[Node]) -> Iterator[Node]:
    """Each multiple of DRAFT_BATCH among the constants becomes that of the input's batch size."""
    yield onnx.helper.make_node("Shape", ["images"], ["batch/shape"], start=0, end=1)
    yield onnx.helper.make_node("Squeeze", ["batch/shape"], ["batch"])
    for node in nodes:
        values = _whole_numbers_of(node)
        is_multiple = values % DRAFT_BATCH == 0
        if not values[is_multiple].any():
            yield node
            continue
        (name,) = node.output
        yield _constant(f"{name}/fixed", values * ~is_multiple)
        yield _constant(f"{name}/each", values * is_multiple // DRAFT_BATCH)
        yield onnx.helper.make_node("Mul", [f"{name}/each", "batch"], [f"{name}/all"])
        yield onnx.helper.make_node("Add", [f"{name}/all", f"{name}/fixed"], [name])


def _whole_numbers_of(node: Node) -> Array:
    """Those of a Constant of int64, or else none."""
    if node.op_type == "Constant":
        value = onnx.helper.get_attribute_value(node.attribute[0])
        is_tensor = isinstance(value, onnx.TensorProto)
        values = onnx.numpy_helper.to_array(value) if is_tensor else np.array(value)
        if values.dtype == np.int64:
            return values
    return np.zeros(0, np.int64)


def _constant(name: str, values: Array) -> Node:
    tensor = onnx.numpy_helper.from_array(np.asarray(values))
    return onnx.helper.make_node("Constant", [], [name], value=tensor)


def _unrolled(nodes: Iterable[Node]) -> list[Node]:
    """Each loop that `repeated` marked, as so many copies of its body. Inner loops end first."""
    done: list[Node] = []
    for node in nodes:
        if node.domain != DOMAIN:
            done.append(node)
        elif node.op_type == BEGIN:
            done += map(_identity, node.input, node.output)
        else:
            assert node.op_type == END
            count = len(node.output)
            results, starts = node.input[:count], node.input[count:]
            body = _depending_on(starts, done)
            latest = results
            for turn in range(1, node.attribute[0].i):
                names = dict(zip(starts, latest, strict=True))
                done += (_copied(each, names, f"{node.name}.{turn}") for each in body)
                latest = [names.get(name, name) for name in results]
            done += map(_identity, latest, node.output)
    return done


def _identity(given: str, made: str) -> Node:
    return onnx.helper.make_node("Identity", [given], [made])


def _depending_on(values: Iterable[str], nodes: list[Node]) -> list[Node]:
    reached = set(values)
    found = []
    for node in nodes:
        if not reached.isdisjoint(node.input):
            found.append(node)
            reached.update(node.output)
    return found


def _copied(node: Node, names: dict[str, str], suffix: str) -> Node:
    """It reads its inputs under their new `names`, to which its own outputs are added."""
    copy = type(node)()
    copy.CopyFrom(node)
    copy.ClearField("name")
    copy.input[:] = [names.get(name, name) for name in node.input]
    names.update({name: f"{name}/{suffix}" for name in node.output})
    copy.output[:] = [names[name] for name in node.output]
    return copy


def _used(nodes: list[Node], output: str) -> list[Node]:
    """Without those that the output does not need, such as the last step's multipliers."""
    needed = {output}
    kept = []
    for node in reversed(nodes):
        if not needed.isdisjoint(node.output):
            kept.append(node)
            needed.update(node.input)
    return kept[::-1]
