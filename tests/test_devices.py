"""The path that an accelerator takes, on a fake device and on the CPU."""

import pytest
import torch
from samples import object_photo, planted, quadrants, sky, tensor
from torch._subclasses.fake_tensor import FakeTensorMode
from torch.utils._python_dispatch import TorchDispatchMode

import lrtorch
from benchmarks import agreement
from benchmarks.counting import counted
from lrtorch.imaging.batch import resize
from lrtorch.ops import device_reads, portable
from lrtorch.ops.segments import segment_sum
from lrtorch.segmentation.matching import boundary_of

SAMPLES = {
    "saliency": tensor(object_photo()[0]) / 255,
    "infrared": tensor(sky()).float(),
    "segmentation": tensor(quadrants()[0]) / 255,
}
NAMES = ["bfmn", "salient_objects", "dnn_emr", "rs12nipi", "rs12nipi_fast", "small_targets"]
NAMES += ["pfe", "pfe_ucm"]
BRIEF = {"solver.max_iter": 2, "solver.tol": 0.0}
needs_cuda = pytest.mark.skipif(not torch.cuda.is_available(), reason="there is no GPU")


@pytest.mark.parametrize("name", NAMES)
def test_no_stray_cpu_tensor_on_a_fake_cuda_device(name):
    small = {"regions.count": 64, "solver.outer": 1, "solver.inner": 1} if "pfe" in name else {}
    model = lrtorch.create_model(name, **BRIEF, **small)
    with FakeTensorMode(allow_non_fake_inputs=getattr(model, "head", None) is not None):
        result = model.predict(torch.empty(2, 3, 64, 80, device="cuda"))
    assert result.map.device.type == result.iterations.device.type == "cuda"
    assert result.map.shape == (2, 1, 64, 80)


def test_frames_of_different_sizes_share_a_solve_on_a_fake_cuda_device():
    model, sizes = lrtorch.create_model("rs12nipi_fast", **BRIEF), [(64, 80), (72, 66)]
    with FakeTensorMode():
        maps = model.predict([torch.empty(1, *size, device="cuda") for size in sizes]).map
    assert [(x.device.type, x.shape[-2:]) for x in maps] == [("cuda", size) for size in sizes]


@pytest.mark.parametrize("low", ["nuclear", "bilinear"])
def test_decompose_on_a_fake_cuda_device(low):
    with FakeTensorMode():
        data = torch.empty(2, 20, 30, device="cuda")
        parts = lrtorch.decompose(data, low_rank=low, mask=data > 0, tol=0, max_iter=2)
    assert parts.low_rank.device.type == "cuda"


def test_a_fake_device_does_catch_a_stray_tensor():
    with FakeTensorMode(), pytest.raises(RuntimeError, match="device"):
        torch.empty(3, device="cuda") + torch.ones(3)


# small_targets lists each frame's blobs on the host, so its calls do grow.
@pytest.mark.parametrize("name", [name for name in NAMES if name != "small_targets"])
def test_calls_and_waits_do_not_grow_with_the_batch(name, monkeypatch):
    settings = {}
    if "pfe" in name:
        # Rounding differs with the batch's size and moves where these loops stop, so run them out.
        settings = BRIEF | {"regions.count": 384}
        monkeypatch.setattr(device_reads, "CHECK_EVERY", 10**6)
    model, counts = lrtorch.create_model(name, **settings), []
    for size in (2, 6):
        batch = SAMPLES[model.task].repeat(size, 1, 1, 1)
        with counted() as count:
            model.predict(batch)
        counts.append(count)
    assert counts[0] == counts[1]
    assert 0 < counts[0]["waits"] < counts[0]["calls"] / 20


class Strict(TorchDispatchMode):
    """Notes each operation that MPS, or CUDA under deterministic algorithms, refuses."""

    def __init__(self):
        super().__init__()
        self.refused = set()

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        name = func.overloadpacket.__name__
        if (
            name in ("median", "nanmedian", "kthvalue", "histc", "bincount", "put_", "frexp")
            or "adaptive" in name
            or (name == "cumsum" and args[0].is_floating_point())
            or (name == "grid_sampler_2d" and args[3] != 0)
        ):
            self.refused.add(name)
        return func(*args, **(kwargs or {}))


@pytest.mark.parametrize("name", [*NAMES[:-2], "pfe_ucm", "foreground", "moving_targets"])
def test_the_accelerators_path_asks_for_nothing_that_a_device_refuses(name, monkeypatch):
    monkeypatch.setattr(device_reads, "HOST_TYPES", ())
    model = lrtorch.create_model(name)
    clip = torch.stack([SAMPLES["infrared"].roll(time % 3, 1) for time in range(12)])
    with Strict() as strict:
        model.predict(SAMPLES.get(model.task, clip))
        assert strict.refused == set()
        torch.ones(3).cumsum(0)
    assert strict.refused == {"cumsum"}


@pytest.mark.parametrize("size", [(4, 7), (13, 5), (20, 31)])
def test_the_portable_operations_equal_torchs_own(size, monkeypatch):
    generator = torch.Generator().manual_seed(0)
    images, grid = (torch.randn(x, generator=generator) for x in ((2, 3, 13, 17), (2, *size, 2)))

    def results():
        pooled = portable.pool_to(images, size), portable.max_pool_to(images, size)
        return *pooled, portable.sample_bilinear(images, grid), portable.running_sum(images)

    expected = results()
    monkeypatch.setattr(device_reads, "HOST_TYPES", ())
    torch.testing.assert_close(results(), expected)


def test_the_accelerators_segment_sum_agrees_with_the_cpus(monkeypatch):
    values, labels = torch.arange(48.0).view(2, 3, 8), torch.arange(16).view(2, 8) % 3
    expected = segment_sum(values, labels, 4)
    monkeypatch.setattr(device_reads, "HOST_TYPES", ())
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


@pytest.mark.parametrize("name", lrtorch.list_models())
def test_the_accelerators_path_gives_the_cpus_result_with_no_slow_factorisation(name, tiny_dino):
    settings = {"features.weights": str(tiny_dino)} if "dino" in name else {}
    model = lrtorch.create_model(name, **settings)
    if model.task not in SAMPLES:
        pytest.skip("not a model of single images")

    def result():
        found = model.predict(SAMPLES[model.task])
        if name not in ("wsc", "ncut"):
            return found.map
        # Planted regions have eigenvalues at rounding, which its map is divided by.
        return torch.from_numpy(boundary_of(found.cuts.cut(4)[0].numpy())).float()

    expected = result()
    with counted() as count:
        found = result()
    assert agreement.difference(found, expected) < (0.2 if model.task == "segmentation" else 0.02)
    papers_own = getattr(getattr(model, "low_rank", None), "method", "") == "svd"
    assert papers_own or count["factorisations"] == 0


class CudaLimits(TorchDispatchMode):
    """Refuses what CUDA refuses: in deterministic mode, and for want of shared memory."""

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        name = func.overloadpacket.__name__
        assert name not in ("median", "nanmedian", "kthvalue", "histc", "put_")
        if name == "_upsample_bilinear2d_aa":
            assert sum(old / new for old, new in zip(args[0].shape[2:], args[1], strict=True)) < 100
        return func(*args, **(kwargs or {}))


@pytest.mark.parametrize("name", NAMES)
def test_nothing_is_used_that_cuda_refuses(name, monkeypatch):
    monkeypatch.setattr(device_reads, "HOST_TYPES", ())
    model = lrtorch.create_model(name)
    with CudaLimits():
        assert model.predict(SAMPLES[model.task]).map.max() > 0


def test_a_panorama_shrinks_in_stages_to_the_same_picture():
    ramp = torch.linspace(0, 1, 40_000).expand(1, 1, 200, -1)
    with CudaLimits():
        found = resize(ramp, (128, 128))
    expected = torch.nn.functional.interpolate(ramp, 128, mode="bilinear", antialias=True)
    torch.testing.assert_close(found, expected, atol=1e-3, rtol=0)


@pytest.mark.parametrize("name", [x for x in lrtorch.list_models() if "dino" not in x])
def test_the_check_for_owners_of_a_gpu_passes_its_path_and_rejects_spoilt_results(name):
    """The accelerator's path runs on the CPU."""
    _, run, allowed = next(agreement._cases([name]))
    expected = run("cpu")
    with counted():
        assert agreement.difference(run("cpu"), expected) <= allowed
    for spoilt in (0 * expected, expected.flip(-1), expected / 2, expected * torch.nan):
        assert not agreement.difference(spoilt, expected) <= allowed


def test_that_check_fails_if_one_case_does(monkeypatch):
    results = {"cpu": torch.ones(3), "right": torch.ones(3), "wrong": torch.zeros(3)}
    monkeypatch.setattr(agreement, "_cases", lambda _: [("a", results.get, 0.1)])
    assert agreement.check("right")
    assert not agreement.check("wrong")
