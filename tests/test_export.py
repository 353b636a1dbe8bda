"""A model as one graph: exported, compiled, and run where there is no torch."""

import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import torch
from samples import ROOT, iou, object_photo, sky, tensor
from simulated_gpu import SimulatedGpu
from torchvision.transforms.functional import to_pil_image

import lrtorch
from benchmarks.common import load
from lrtorch import tracing
from lrtorch.app.commands import export as command
from lrtorch.ops.devices import as_graph
from tests.test_docs import blocks

SALIENCY = "bfmn smd rpca dnn_emr dnn_mr group_s1 group_s12 group_s23 salient_objects"
COVERED = [*SALIENCY.split(), "rs12nipi_fast", "small_targets"]
RUN_ONNX = """
import sys
np.save("maps.npy", session.run(None, {"images": np.load("images.npy")})[0])
np.save("boxes.npy", boxes)
assert "torch" not in sys.modules
"""


def images_for(model, count=3):
    if model.task == "infrared":
        return torch.stack([tensor(sky(seed=seed)).float() / 255 for seed in range(count)])
    return torch.stack([tensor(object_photo(seed)[0]) / 255 for seed in range(count)])


@pytest.mark.parametrize("name", COVERED)
def test_the_graphs_form_gives_predicts_masks_on_real_pictures(name, data):
    model = lrtorch.create_model(name)
    fixed = tracing.with_steps(model, None)
    for picture in load("sirst" if model.task == "infrared" else "ecssd", 2)[0]:
        images = picture[None] / 255
        with torch.no_grad(), as_graph():
            found = fixed.maps_of(images)
        expected = model(images)
        assert iou(found > expected.max() / 2, expected > expected.max() / 2) >= 0.98


@pytest.mark.parametrize("name", ["salient_objects", "small_targets"])
def test_a_graph_reads_no_value_and_factorises_nothing_on_a_gpu(name):
    model = tracing.with_steps(lrtorch.create_model(name), 2)
    with SimulatedGpu() as gpu, as_graph():
        maps = model.cuda().maps_of(images_for(model).cuda())
    assert maps.is_cuda
    assert gpu.waits.keys() <= {"upload"}  # of constants, which a graph holds
    assert not [
        op for op in gpu.launches if "linalg" in op and "norm" not in op and "cross" not in op
    ]
    assert gpu.launches.total() > 100


def test_compile_makes_one_graph_of_all_stages_and_keeps_it(monkeypatch):
    graphs, compile_ = [], torch.compile

    def noting(graph, inputs):
        graphs.append({str(node.target) for node in graph.graph.nodes})
        return graph

    monkeypatch.setattr(torch, "compile", lambda *x, **y: compile_(*x, backend=noting, **y))
    brief = {"solver.max_iter": 1, "solver.tol": 0.0}
    eager, whole = (
        lrtorch.create_model("small_targets", compile=x, **brief) for x in (False, True)
    )
    images = images_for(eager)
    for _ in range(2):
        torch.testing.assert_close(whole(images), eager(images), atol=0.01, rtol=0)
    (calls,) = graphs
    assert any("conv2d" in call for call in calls)
    assert not any(word in call for call in calls for word in ("_local_scalar", "nonzero", "item."))


def test_an_exported_program_takes_any_batch_size_and_names_no_path():
    model = lrtorch.create_model("rs12nipi_fast", **{"solver.max_iter": 2, "solver.tol": 0.0})
    images = images_for(model)
    with pytest.warns(lrtorch.ConvergenceWarning, match="steps=1 is too few: .* take 2"):
        program = lrtorch.export(model, size=images.shape[2:], steps=1)
    expected = tracing.with_steps(model, 1)(images)
    assert expected.max() > 0.1
    for count in (1, 3):
        torch.testing.assert_close(
            program.module()(images[:count]), expected[:count], atol=0.01, rtol=0
        )
    assert not any("stack_trace" in node.meta for node in program.graph.nodes)


@pytest.mark.parametrize(("name", "steps"), [("salient_objects", 4), ("small_targets", 5)])
def test_an_onnx_file_runs_as_the_manual_shows_and_in_opencv(name, steps, cli):
    onnx = pytest.importorskip("onnx")
    status, printed = cli(f"model={name}", "export=model.onnx", "size=96x128", f"steps={steps}")
    assert (status, "differ from predict's" in printed, "2/3" in printed) == (0, True, True), (
        printed
    )
    assert ("too few" in printed) == (steps == 4)

    written = onnx.load("model.onnx")
    for folder in (ROOT, sys.prefix, Path.cwd()):
        assert str(folder).encode() not in written.SerializeToString()
    assert [(x.domain, x.version) for x in written.opset_import] == [("", 18)]
    assert not {x.op_type for x in written.graph.node} & {"SequenceAt", "Col2Im", "CastLike"}
    assert not any(x.name == "antialias" and x.i for n in written.graph.node for x in n.attribute)
    values = onnx.shape_inference.infer_shapes(written).graph.value_info
    kinds = {onnx.TensorProto.DataType.Name(x.type.tensor_type.elem_type) for x in values}
    assert kinds == {"FLOAT", "INT64", "BOOL"}
    notes = {x.key: x.value for x in written.metadata_props}
    assert (notes["model"], notes["version"]) == (name, lrtorch.__version__)
    assert "96, 128" in notes["input"]

    model = lrtorch.create_model(name)
    images = images_for(model, 5)
    to_pil_image(images[0]).save("photo.jpg", "PNG")
    np.save("images.npy", images)
    example = blocks(ROOT / "docs/deployment.md", "py")[0]
    subprocess.run([sys.executable, "-c", example + RUN_ONNX], check=True)
    with torch.no_grad(), as_graph():
        expected = tracing.with_steps(model, steps).maps_of(images)
    np.testing.assert_allclose(np.load("maps.npy"), expected, atol=0.02)
    boxes = model.predict(images[0]).objects["boxes"].tolist()
    np.testing.assert_allclose(sorted(np.load("boxes.npy").tolist()), sorted(boxes), atol=1)

    cv2 = pytest.importorskip("cv2", minversion="5.1")
    cv2.setNumThreads(1)
    network = cv2.dnn.readNetFromONNX("model.onnx")
    network.setInput(images.numpy())
    np.testing.assert_allclose(network.forward(), expected, atol=0.02)


def test_a_file_that_fails_its_check_is_not_kept(cli, monkeypatch):
    monkeypatch.setattr(command, "export", lambda *x, **y: None)
    monkeypatch.setattr(command, "_pt2", lambda *x: lambda images: 0 * images[:, :1])
    status, printed = cli("model=small_targets", "export=model.pt2", "size=96x128")
    assert (status, "was not written" in printed, Path("model.pt2").exists()) == (1, True, False)


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("model=pfe_ucm export=m.pt2 size=64x64", "pfe_ucm cannot be exported"),
        ("model=foreground export=m.pt2 size=64x64", "foreground cannot be exported"),
        ("model=ipi export=m.pt2 size=64x64", "ipi cannot be exported"),
        ("model=bfmn model.low_rank=mcp export=m.pt2 size=64x64", "low_rank"),
        ("export=m.pt2", "size=HEIGHTxWIDTH"),
        ("export=m.pb size=64x64", ".pt2 or .onnx"),
        ("size=64x64", "for export=FILE"),
    ],
)
def test_what_cannot_be_exported_is_refused_by_name(words, message, cli):
    status, printed = cli(*words.split())
    assert (status, message in printed, list(Path().iterdir())) == (2, True, []), printed


@pytest.mark.parametrize(
    "call",
    [
        lambda x: x.split(2, -1),
        lambda x: x.split(split_size=[1, 2], dim=1),
        lambda x: torch.split(x, 2, dim=2),
        lambda x: x.chunk(3, 2),
        lambda x: torch.unbind(x, 1),
        lambda x: (x.flip(0, -1), x.flip((1, 2)), x.flip(dims=[1])),
        lambda x: (torch.eye(3), torch.eye(2, 4, dtype=torch.bool)),
    ],
)
def test_the_plain_operations_give_what_torchs_do(call):
    x = torch.arange(30.0).view(2, 3, 5)
    with tracing._PlainOperations():
        found = call(x)
    torch.testing.assert_close(found, call(x))
