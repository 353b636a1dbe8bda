"""The code that a GPU runs: on a simulated one, on a fake one with no values, and on a real one."""

from collections import Counter
from pathlib import Path

import numpy as np
import pytest
import torch
from PIL import Image
from pinned.cases import METHODS, TERMS, matrices
from safetensors.torch import load_file
from samples import object_photo, picture, planted, planted_tensor, quadrants, sky, tensor
from simulated_gpu import SimulatedGpu
from skimage import data as photos_of
from torch._subclasses.fake_tensor import FakeTensorMode

import lrtorch
from lrtorch.app.commands import check
from lrtorch.app.commands.check import difference
from lrtorch.app.execution import devices, pipeline
from lrtorch.imaging.backbone import Backbone
from lrtorch.imaging.batch import resize
from lrtorch.imaging.cache import Cache
from lrtorch.imaging.filters import dilate, erode
from lrtorch.ops import portable
from lrtorch.ops.robust import masked_median
from lrtorch.ops.segments import segment_sum
from lrtorch.saliency import SaliencyModel
from lrtorch.training import PseudoLabel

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


@pytest.mark.parametrize(
    "settings",
    [
        {"low_rank": "nuclear"},
        {"low_rank": "bilinear"},
        {"rank": 2, "sparsity": 0.1},
        {"low_rank": "tubal", "dim": (1, 2, 0)},
    ],
    ids=str,
)
def test_decompose_on_a_fake_cuda_device(settings):
    with FakeTensorMode():
        data = torch.empty(2, 20, 30, device="cuda")
        parts = lrtorch.decompose(data, mask=data > 0, tol=0, max_iter=2, **settings)
    assert parts.low_rank.device.type == "cuda"


def test_a_fake_device_does_catch_a_stray_tensor():
    with FakeTensorMode(), pytest.raises(RuntimeError, match="device"):
        torch.empty(3, device="cuda") + torch.ones(3)


@pytest.fixture
def gpu():
    with SimulatedGpu() as simulated:
        yield simulated


def small_model(name, tiny_dino, **settings):
    if "dino" in name:
        settings |= {"features.weights": str(tiny_dino), "features.precision": "float32"}
    return lrtorch.create_model(name, **settings)


def real_pictures():
    """Of three shapes. The first two are of one size, and the last has letterbox bars."""
    coffee, cat = photos_of.coffee()[::3, ::3], photos_of.chelsea()[::2, ::2]
    barred = np.pad(cat[30:130], ((15, 15), (0, 0), (0, 0)))
    return [tensor(x) for x in (coffee, cat[:134, :200], photos_of.astronaut()[::4, ::5], barred)]


def inputs_of(model):
    if model.task in ("saliency", "segmentation"):
        return real_pictures()
    samples = check.model_case("", model).samples
    if model.task == "infrared":
        return [samples[0, :, :64, :128], samples[1, :, :64, :128], samples[2, :, :90, 200:]]
    return samples


def on_gpu(images):
    return [x.cuda() for x in images] if isinstance(images, list) else images.cuda()


def launches_of(gpu, work, *given):
    gpu.start_counting()
    work(*given)
    return Counter(gpu.launches), Counter(gpu.waits)


def test_the_simulated_gpu_refuses_what_cuda_does_and_counts_the_rest(gpu):
    x = torch.arange(6.0).view(2, 3).cuda()
    for refused in (
        lambda: x + torch.ones(3),
        lambda: torch.ones(3)[x[0].long()],
        lambda: x.long() @ x.long().T,
        lambda: x.numpy(),
        lambda: torch.rand(2, generator=torch.Generator(), device="cuda"),
    ):
        with pytest.raises((RuntimeError, TypeError)):
            refused()
    launches, waits = launches_of(gpu, lambda: (x.T[1:] * 2).sum().item())
    assert (launches.total(), waits.total()) == (3, 1)
    assert torch.complex(x, x).conj().sum().cpu() == 15 - 15j


@pytest.mark.parametrize("name", lrtorch.list_models())
def test_every_model_agrees_with_the_cpu_and_takes_no_qr(name, tiny_dino):
    model = small_model(name, tiny_dino)
    images = inputs_of(model)
    expected = model.predict(images).map
    with SimulatedGpu() as gpu:
        found = model.cuda().predict(on_gpu(images)).map
        assert found[0].is_cuda
        found = [x.cpu() for x in found]
    assert (
        difference(*(torch.cat([x.flatten() for x in maps]) for maps in (found, expected))) < 0.02
    )
    assert "linalg_qr" not in gpu.launches


@pytest.mark.parametrize("name", ["bfmn", "rs12nipi_fast", "pfe_ucm", "foreground"])
@pytest.mark.parametrize("move", [on_gpu, lambda images: images], ids=["from cuda", "from cpu"])
def test_a_models_decomposition_agrees_with_the_cpu(name, move, tiny_dino, gpu):
    def shown(parts):
        if name == "bfmn":
            return parts.paint(parts.sparse[:, :2])[0]
        return parts.low_rank if name == "foreground" else parts.history.objective[:, :3]

    model = small_model(name, tiny_dino)
    images = inputs_of(model)
    expected = shown(model.decomposition(images))
    found = shown(model.cuda().decomposition(move(images)))
    assert found.is_cuda == (move is on_gpu)
    assert difference(found.cpu(), expected) < 0.02


@pytest.mark.parametrize("case", [*METHODS, *TERMS])
@pytest.mark.filterwarnings("ignore")
def test_every_method_of_decompose_agrees_with_the_cpu(case, gpu):
    count = 2 if case in METHODS else 1  # the second has noise and gaps, and takes long
    matrix, observed = (x[:count] for x in matrices(torch.float32))
    expected = lrtorch.decompose(matrix, mask=observed, **(METHODS | TERMS)[case])
    found = lrtorch.decompose(matrix.cuda(), mask=observed.cuda(), **(METHODS | TERMS)[case])
    assert found.low_rank.is_cuda
    assert difference(found.low_rank.cpu(), expected.low_rank) < 1e-3
    assert found.converged.tolist() == expected.converged.tolist()
    assert "linalg_qr" not in gpu.launches


@pytest.mark.parametrize(
    "settings",
    [
        {"dim": (2, (0, 1)), "rank": 2, "sparsity": 0.1},
        {"dim": (0, 1, 2), "low_rank": "tubal"},
        {"dim": (0, 1, 2), "low_rank": "tubal", "rank": 2, "sparsity": 0.1},
        {"dim": (0, 1, 2), "low_rank": "unfoldings"},
    ],
    ids=str,
)
def test_budgets_tensors_and_their_factors_agree_with_the_cpu(settings, gpu):
    tensor = torch.tensor(sum(planted_tensor("tucker", (24, 20, 8), 2, 0.03))).float()
    observed = torch.rand(tensor.shape, generator=torch.Generator().manual_seed(0)) > 0.05

    def results(device):
        parts = lrtorch.decompose(tensor.to(device), mask=observed.to(device), **settings)
        assert parts.low_rank.device.type == device
        return parts.low_rank.cpu(), parts.svd()[1].cpu()

    torch.testing.assert_close(results("cuda"), results("cpu"), atol=1e-3, rtol=1e-3)


def test_complex_matrices_gradients_and_the_estimator_agree_with_the_cpu(gpu):
    matrix = sum(planted(1, 30, 40, 2))[0]

    def results(device):
        given = matrix.to(device, copy=True).requires_grad_()
        lrtorch.decompose(given, differentiable=True, tol=0, max_iter=5).low_rank.norm().backward()
        turned = lrtorch.decompose(given.detach() * (0.6 + 0.8j)).low_rank
        pca = lrtorch.RobustPCA(device=device).fit(matrix.numpy())
        return given.grad.cpu(), turned.cpu(), pca.score_samples(matrix.numpy())

    torch.testing.assert_close(results("cuda"), results("cpu"), atol=1e-4, rtol=1e-3)


def test_embed_agrees_with_the_cpu(gpu):
    places = torch.rand(300, 2, generator=torch.Generator().manual_seed(0))
    places[:150, 0] += 1.1
    weights = (-20 * torch.cdist(places, places)).exp().triu(1)
    weights = (weights + weights.T) * (torch.cdist(places, places) < 0.25)
    found = lrtorch.embed(weights.cuda(), channels=2).weighted
    assert found.is_cuda
    assert difference(found.cpu(), lrtorch.embed(weights, channels=2).weighted) < 0.02


def test_the_training_transform_agrees_with_the_cpu(gpu):
    image = tensor(object_photo()[0])
    transform = PseudoLabel(lrtorch.create_model("salient_objects"))
    _, expected = transform(image)
    _, found = transform(image.cuda())
    assert found.is_cuda
    assert expected.any()
    assert torch.equal(found.cpu(), expected)


def maps_in(folder):
    paths = sorted(Path(folder, "maps").rglob("*.png"))
    return torch.cat([torch.tensor(picture(path)).flatten().float() for path in paths])


@pytest.mark.parametrize(
    "words",
    [
        "input=in truth=truth dataset=yolo cutouts=true",
        "model=regions input=in/p[01].png",
        "model=small_targets",
        "model=foreground frames=:24",
        "model=moving_targets frames=:24",
    ],
)
def test_the_command_agrees_with_the_cpu(words, cli, photos, gpu):
    for device in ("cpu", "cuda"):
        status, printed = cli(*words.split(), f"device={device}", f"output={device}")
        assert status == 0, printed
    assert gpu.launches.total() > 1000
    assert difference(maps_in("cuda"), maps_in("cpu")) < 0.02


def test_a_fit_agrees_with_the_cpu(cli, photos, gpu, monkeypatch):
    from lrtorch.app.tasks.saliency import SaliencyTask

    monkeypatch.setattr(SaliencyTask, "schedule", lrtorch.nn.Schedule(4, 2, 32, 0.01))
    for path in Path("truth").iterdir():  # so that there is something to learn
        Image.fromarray((255 - picture(path)).astype(np.uint8)).save(path)
    for device in ("cpu", "cuda"):
        words = "model=salient_objects", "input=in", "labels=truth", "mask_background=0"
        status, printed = cli(*words, f"device={device}", f"fit={device}.st", f"output={device}")
        assert status == 0, printed
    assert gpu.launches["convolution_backward"] > 0
    torch.testing.assert_close(load_file("cuda.st"), load_file("cpu.st"), atol=5e-3, rtol=0)
    assert difference(maps_in("cuda"), maps_in("cpu")) < 0.02


# small_targets lists each frame's blobs on the host, so its calls do grow.
@pytest.mark.parametrize("name", [name for name in NAMES if name != "small_targets"])
def test_launches_and_waits_do_not_grow_with_the_batch(name, gpu):
    # Rounding differs with the batch's size and moves where the embedding stops, so fix its steps.
    model = lrtorch.create_model(name, **BRIEF if "pfe" in name else {}).cuda()
    few, many = (SAMPLES[model.task].repeat(size, 1, 1, 1).cuda() for size in (2, 6))
    launches, waits = launches_of(gpu, model.predict, few)
    assert (launches, waits) == launches_of(gpu, model.predict, many)
    assert 0 < waits.total() < launches.total() / 20


@pytest.mark.parametrize(
    ("name", "most"), [("bfmn", 110), ("dnn_emr", 150), ("rs12nipi", 85), ("pfe", 34)]
)
def test_an_iteration_has_few_launches_and_waits_at_most_twice(name, most, gpu):
    def counts(steps):
        settings = {"solver.max_iter": steps, "solver.tol": 1e-30}
        model = lrtorch.create_model(name, **settings | rounds).cuda()
        with pytest.warns(lrtorch.ConvergenceWarning):
            return launches_of(gpu, model, SAMPLES[model.task].cuda())

    rounds = {"solver.reweightings": 1} if name == "pfe" else {}
    rounds |= {"detector.floor": 1.0} if name == "rs12nipi" else {}
    launches, waits = ((more - few).total() for few, more in zip(counts(4), counts(8), strict=True))
    assert 10 < launches / 4 <= most
    assert 0 < waits / 4 <= 2


@pytest.mark.parametrize("name", ["pfe", "pfe_ucm"])
def test_pictures_of_different_sizes_share_a_segmentation_and_get_their_own(name, gpu):
    model = lrtorch.create_model(name, **{"regions.count": 450})
    # Empty superpixels give a graph a second eigenvalue of zero, and rounding then picks the start.
    # Pure black makes them, so these pictures have none.
    coffee, cat, *_ = real_pictures()
    images = [x.double() / 255 for x in (cat, coffee[:, :, 40:140], cat[:, :70])]
    alone = [model.predict(x).labels for x in images]
    gpu.start_counting()
    together = model.predict(on_gpu(images)).labels
    shared = Counter(gpu.launches)
    assert all(torch.equal(x.cpu(), y) for x, y in zip(together, alone, strict=True))
    one, _ = launches_of(gpu, model.predict, images[0].cuda())
    assert shared["_linalg_eigh"] == one["_linalg_eigh"] > 0
    assert shared["_embedding_bag_forward_only"] < 1.5 * one["_embedding_bag_forward_only"]


@pytest.mark.parametrize("count", [150, 190, 400, 570])
def test_padding_changes_no_embedding(count):
    class Unpadded(lrtorch.segmentation.Start):
        """A part of the caller's own is given no padding."""

    image = real_pictures()[2].double() / 255
    padded, plain = (
        lrtorch.create_model("pfe", start=kind("spectral", 3), **{"regions.count": count})(image)
        for kind in (lrtorch.segmentation.Start, Unpadded)
    )
    torch.testing.assert_close(padded, plain, atol=1e-6, rtol=0)


@pytest.mark.parametrize("name", ["dino", "pfe_dino"])
def test_the_cache_serves_a_picture_in_any_batch(name, tiny_dino, tmp_path, gpu, monkeypatch):
    seen, through = [], Backbone._through_network

    def counting(self, rgb, keep_shape):
        seen.append(len(rgb))
        return through(self, rgb, keep_shape)

    monkeypatch.setattr(Backbone, "_through_network", counting)
    model = small_model(name, tiny_dino, **{"features.side": 112}).cuda()
    images = torch.stack([tensor(object_photo(seed)[0]) for seed in range(4)]).cuda()
    expected = model(images).cpu()
    model.use_cache(Cache(tmp_path, 1e9))
    seen.clear()
    model(images[1:3])
    found = model(images).cpu()
    assert difference(found, expected) < 0.02
    assert difference(model(images.flip(0)[:3]).cpu(), expected.flip(0)[:3]) < 0.02
    assert seen == [2, 2]


@pytest.mark.parametrize(("free", "batches"), [(80e9, [5]), (1e9, [2, 2, 1]), (2.6e6, [1] * 5)])
def test_batches_follow_the_free_memory_and_come_from_pinned_memory(
    free, batches, cli, photos, monkeypatch
):
    sizes, predict = [], SaliencyModel.predict

    def counting(model, images):
        if isinstance(images, list):
            sizes.append(len(images))
            assert all(image.is_pinned() for image in images)
        return predict(model, images)

    monkeypatch.setattr(SaliencyModel, "predict", counting)
    with SimulatedGpu(free):
        assert cli("input=in", "output=out")[0] == 0
        assert sizes == batches
        assert cli("input=in", "output=set", "batch_size=3")[0] == 0
    assert sizes[len(batches) :] == ([3, 2] if free > 1e7 else [1] * 5)


def test_a_pinned_picture_is_copied_with_no_wait(gpu):
    model = lrtorch.create_model("bfmn").cuda()
    images = [SAMPLES["saliency"]] * 3
    _, pageable = launches_of(gpu, model, images)
    _, pinned = launches_of(gpu, model, [x.pin_memory() for x in images])
    assert pageable.total() - pinned.total() == 1


@pytest.mark.parametrize(
    ("cores", "device", "expected"),
    [(2, "cpu", (16, 2)), (16, "cpu", (32, 4)), (6, "cuda", (40, 5)), (64, "cuda", (40, 8))],
)
def test_workers_follow_the_cores(cores, device, expected, cli, photos, gpu, monkeypatch):
    made, start = [], pipeline.Pipeline.__init__
    monkeypatch.setattr(devices, "_cores", lambda: cores)
    monkeypatch.setattr(pipeline.Pipeline, "__init__", lambda *x: made.append(x[0]) or start(*x))
    assert cli("input=in/p0.png", "output=out", f"device={device}")[0] == 0
    assert made[0].capacity[:2] == expected


@pytest.fixture
def deterministic():
    torch.use_deterministic_algorithms(True)
    yield
    torch.use_deterministic_algorithms(False)


@pytest.mark.parametrize("name", [*NAMES[:-2], "pfe_ucm", "foreground", "moving_targets"])
@pytest.mark.usefixtures("deterministic")
def test_under_deterministic_algorithms_nothing_is_used_that_cuda_or_mps_refuses(name, gpu):
    model = lrtorch.create_model(name).cuda()
    clip = torch.stack([SAMPLES["infrared"].roll(time % 3, 1) for time in range(12)])
    model.predict(SAMPLES.get(model.task, clip).cuda())
    refused = {"median", "nanmedian", "kthvalue", "histc", "bincount", "put_", "frexp"}
    assert [x for x in gpu.launches if x in refused or "adaptive" in x] == []


@pytest.mark.parametrize("size", [(4, 7), (13, 5), (20, 31)])
@pytest.mark.usefixtures("deterministic")
def test_the_plainer_forms_equal_torchs_own(size, gpu):
    generator = torch.Generator().manual_seed(0)
    images, grid = (torch.randn(x, generator=generator) for x in ((2, 3, 13, 17), (2, *size, 2)))
    labels = torch.arange(2 * 221).view(2, -1) % 3

    def results(device):
        x = images.to(device)
        found = [portable.pool_to(x, size), portable.max_pool_to(x, size), portable.running_sum(x)]
        found += [portable.sample_bilinear(x, grid.to(device)), masked_median(x, x > -1)]
        found += [segment_sum(x.flatten(2), labels.to(device), 4)]
        kinds = x, x.double(), x > 1, (9 * x).to(torch.int8)
        found += [rule(y, r) for rule in (dilate, erode) for y in kinds for r in (1, size[0])]
        return [each.cpu() for each in found]

    torch.testing.assert_close(results("cuda"), results("cpu"))


def test_a_panorama_shrinks_in_stages_to_the_same_picture(gpu):
    ramp = torch.linspace(0, 1, 40_000).expand(1, 1, 200, -1)
    expected = torch.nn.functional.interpolate(ramp, 128, mode="bilinear", antialias=True)
    torch.testing.assert_close(resize(ramp.cuda(), (128, 128)).cpu(), expected, atol=1e-3, rtol=0)


@pytest.fixture
def brief_check(monkeypatch):
    monkeypatch.setattr(check, "_BATCH_SIZES", (1,))
    monkeypatch.setattr(check, "_LEAST_SECONDS", 0)


def table_in(printed):
    lines = [line.strip("|").split("|") for line in printed.splitlines() if line.startswith("|")]
    header, _, *rows = ([cell.strip() for cell in line] for line in lines)
    return {row[0]: dict(zip(header, row, strict=True)) for row in rows}


@pytest.mark.usefixtures("brief_check")
def test_the_check_runs_each_task_writes_nothing_and_ends_in_a_table(cli, gpu):
    status, printed = cli("check=true", "device=cuda")
    table = table_in(printed)
    assert (status, list(Path().iterdir())) == (0, [])
    assert {"bfmn", "small_targets", "regions", "foreground", "moving_targets"} < table.keys()
    assert all(row["Agrees"] == "yes" and float(row["Difference"]) < 0.02 for row in table.values())
    assert float(table["decompose"]["Batch of 1"]) > 0
    assert f"torch {torch.__version__}" in printed
    assert "Simulated GPU" in printed
    assert printed.endswith("|\n")


@pytest.mark.parametrize("fault", ["wrong", "nan", "error"])
@pytest.mark.usefixtures("brief_check")
def test_the_check_fails_on_a_faulty_device(fault, cli):
    class Faulty(SimulatedGpu):
        def __torch_dispatch__(self, op, types, args=(), kwargs=None):
            result = super().__torch_dispatch__(op, types, args, kwargs)
            if op.overloadpacket.__name__ == "sigmoid" and result.is_cuda:
                if fault == "error":
                    raise RuntimeError("no kernel image")
                result.host.copy_(result.host.flip(-1) if fault == "wrong" else torch.nan)
            return result

    with Faulty():
        status, printed = cli("check=true", "device=cuda", "model=rpca", "batch_size=2")
    (row,) = table_in(printed).values()
    assert (status, row["Task"], "does not agree" in printed) == (1, "rpca", True)
    assert row["Agrees"] == ("failed" if fault == "error" else "no")
    assert "Batch of 2" in row


@pytest.mark.parametrize("name", check._MODELS)
def test_the_checks_limits_reject_spoilt_results(name):
    case = check.model_case(name, lrtorch.create_model(name))
    expected = case.run(case.samples if case.is_clip else case.samples[:1], "cpu")
    for spoilt in (0 * expected, expected.flip(-1), expected / 2, expected * torch.nan):
        assert not difference(spoilt, expected) <= case.allowed


@pytest.mark.parametrize(
    ("words", "message"),
    [("input=in", "leave input out"), ("-m", "leave -m out"), ("device=cuda:7", "use device=cpu")],
)
def test_the_check_refuses_a_wrong_call(words, message, cli):
    status, printed = cli("check=true", words)
    assert (status, message in printed) == (2, True)


@needs_cuda
def test_a_real_gpu_passes_the_check(cli):
    status, printed = cli("check=true", "device=cuda")
    assert status == 0, printed


@needs_cuda
@pytest.mark.parametrize("name", NAMES)
def test_cuda_agrees_with_the_cpu(name):
    model = lrtorch.create_model(name)
    image = SAMPLES[model.task]
    expected = model.predict(image).map
    assert (model.predict(image.cuda()).map.cpu() - expected).abs().mean() < 0.02
    assert model.to("cuda").predict(image).map.is_cpu
