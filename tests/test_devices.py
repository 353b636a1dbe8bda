import pytest
import torch
from samples import object_photo, planted, quadrants, sky, tensor
from torch._subclasses.fake_tensor import FakeTensorMode

import lrtorch
from benchmarks.counting import counted
from lrtorch.ops import host
from lrtorch.ops.segments import segment_sum

SAMPLES = {
    "saliency": tensor(object_photo()[0]) / 255,
    "infrared": tensor(sky()).float(),
    "segmentation": tensor(quadrants()[0]) / 255,
}
NAMES = ["bfmn", "dnn_emr", "rs12nipi", "rs12nipi_fast", "pfe", "pfe_ucm"]
BRIEF = {"solver.max_iter": 2, "solver.tol": 0.0}
needs_cuda = pytest.mark.skipif(not torch.cuda.is_available(), reason="there is no GPU")


@pytest.mark.parametrize("name", NAMES)
def test_no_stray_cpu_tensor_on_a_fake_cuda_device(name):
    small = {"regions.count": 64, "solver.outer": 1, "solver.inner": 1} if "pfe" in name else {}
    model = lrtorch.create_model(name, **BRIEF, **small)
    with FakeTensorMode():
        result = model.predict(torch.empty(2, 3, 64, 80, device="cuda"))
    assert result.map.device.type == result.iterations.device.type == "cuda"
    assert result.map.shape == (2, 1, 64, 80)


@pytest.mark.parametrize("low", ["nuclear", "bilinear"])
def test_decompose_on_a_fake_cuda_device(low):
    with FakeTensorMode():
        data = torch.empty(2, 20, 30, device="cuda")
        parts = lrtorch.decompose(data, low_rank=low, mask=data > 0, tol=0, max_iter=2)
    assert parts.low_rank.device.type == "cuda"


def test_a_fake_device_does_catch_a_stray_tensor():
    with FakeTensorMode(), pytest.raises(RuntimeError, match="device"):
        torch.empty(3, device="cuda") + torch.ones(3)


@pytest.mark.parametrize("name", NAMES)
def test_calls_and_waits_do_not_grow_with_the_batch(name, monkeypatch):
    settings = {}
    if "pfe" in name:
        # Rounding differs with the batch's size and moves where these loops stop, so run them out.
        settings = BRIEF | {"regions.count": 384}
        monkeypatch.setattr(host, "CHECK_EVERY", 10**6)
    model, counts = lrtorch.create_model(name, **settings), []
    for size in (2, 6):
        batch = SAMPLES[model.task].repeat(size, 1, 1, 1)
        with counted() as count:
            model.predict(batch)
        counts.append(count)
    assert counts[0] == counts[1]
    assert 0 < counts[0]["waits"] < counts[0]["calls"] / 20


def test_the_accelerators_segment_sum_agrees_with_the_cpus(monkeypatch):
    values, labels = torch.arange(48.0).view(2, 3, 8), torch.arange(16).view(2, 8) % 3
    expected = segment_sum(values, labels, 4)
    monkeypatch.setattr(host, "HOST_TYPES", ())
    assert torch.equal(segment_sum(values, labels, 4), expected)


@needs_cuda
@pytest.mark.parametrize("name", NAMES)
def test_cuda_agrees_with_the_cpu(name):
    model = lrtorch.create_model(name)
    image = SAMPLES[model.task]
    expected = model.predict(image).map
    assert (model.predict(image.cuda()).map.cpu() - expected).abs().mean() < 0.02
    assert model.to("cuda").predict(image).map.is_cpu


@needs_cuda
def test_decompose_on_cuda_agrees_with_the_cpu():
    data = sum(planted(4, 53, 200, 4))
    found = lrtorch.decompose(data.cuda()).low_rank.cpu()
    torch.testing.assert_close(found, lrtorch.decompose(data).low_rank, atol=1e-3, rtol=1e-3)
