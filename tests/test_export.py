"""A model as one graph: exported, compiled, and run where there is no torch."""

import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import torch
from samples import iou, object_photo, sky, tensor
from simulated_gpu import SimulatedGpu

import lrtorch
from benchmarks.common import load
from lrtorch import tracing
from lrtorch.app.commands import export as command
from lrtorch.ops.devices import as_graph

SALIENCY = "bfmn smd rpca dnn_emr dnn_mr group_s1 group_s12 group_s23 salient_objects"
COVERED = [*SALIENCY.split(), "rs12nipi_fast", "small_targets"]
RUN_ONNX = """
import sys, numpy, onnxruntime
session = onnxruntime.InferenceSession("model.onnx")
numpy.save("maps.npy", session.run(None, {"images": numpy.load("images.npy")})[0])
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


def test_an_exported_program_takes_any_batch_size():
    model = lrtorch.create_model("salient_objects", **{"solver.max_iter": 1, "solver.tol": 0.0})
    images = images_for(model)
    module = lrtorch.export(model, size=images.shape[2:]).module()
    for batch in (images[:1], images):
        torch.testing.assert_close(module(batch), model(batch), atol=0.02, rtol=0)


def test_the_command_writes_an_onnx_file_that_runs_with_no_torch(cli):
    pytest.importorskip("onnxscript")
    brief = "model.solver.max_iter=2", "model.solver.tol=0"
    status, printed = cli("model=rs12nipi_fast", *brief, "export=model.onnx", "size=96x128")
    assert (status, "differ from predict's" in printed) == (0, True), printed
    model = lrtorch.create_model("rs12nipi_fast", **{"solver.max_iter": 2, "solver.tol": 0.0})
    images = images_for(model)
    np.save("images.npy", images)
    subprocess.run([sys.executable, "-c", RUN_ONNX], check=True)
    assert model(images).max() > 0.1
    np.testing.assert_allclose(np.load("maps.npy"), model(images), atol=0.01)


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
