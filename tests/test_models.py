"""What holds for every model."""

import copy
import pickle
import random

import hydra
import numpy as np
import pytest
import torch
from hydra.core.global_hydra import GlobalHydra
from hypothesis import Phase, given, settings
from hypothesis import strategies as st
from samples import object_photo, quadrants, sky, tensor
from torchvision.transforms.v2.functional import normalize

import lrtorch
from lrtorch.config import read_option
from lrtorch.factory import build
from lrtorch.imaging.batch import IMAGENET_MEAN, IMAGENET_STD
from lrtorch.penalties import L1, Schatten
from lrtorch.saliency import BoundaryPrior, ColourTexture, SaliencyModel, Superpixels
from lrtorch.solvers import Admm

IMAGE = tensor(object_photo()[0])
ONE_A_TASK = pytest.mark.parametrize(
    "name", ["bfmn", "salient_objects", "rs12nipi_fast", "small_targets", "pfe_ucm"]
)


def sample(name, seed, height, width):
    if name.startswith("pfe"):
        return tensor(quadrants(height, width, seed)[0])
    if name.startswith(("rs12", "small")):
        return tensor(sky([(height // 2, width // 3)], seed, height, width).astype(np.uint8))
    return tensor(object_photo(seed, height, width)[0])


def assert_alike(a, b):
    """Rounding may flip a tie between superpixels, which moves a few pixels."""
    assert (a - b).abs().mean() < 2e-3


@pytest.mark.parametrize("name", ["bfmn", "dnn_emr", "rs12nipi", "rs12nipi_fast", "pfe_ucm"])
def test_an_image_gives_the_same_map_alone_and_in_a_mixed_batch(name):
    images = [sample(name, *each) for each in ((0, 96, 128), (1, 120, 80), (2, 96, 128))]
    model = lrtorch.create_model(name)
    together = model.predict(images)
    for number, image in enumerate(images):
        alone = model.predict(image)
        assert_alike(together.map[number], alone.map)
        assert together.iterations[number] == alone.iterations


@ONE_A_TASK
@settings(max_examples=12, phases=[Phase.generate])
@given(
    shapes=st.lists(
        st.tuples(st.sampled_from([1, 3]), st.sampled_from([1, 8, 9, 33]), st.integers(1, 300)),
        min_size=1,
        max_size=2,
    ),
    dtype=st.sampled_from([torch.uint8, torch.uint16, torch.half, torch.bfloat16, torch.double]),
    contrast=st.sampled_from([0, 1e-3, 1]),
)
def test_any_batch_gives_sound_maps_or_a_clear_error(name, shapes, dtype, contrast):
    generator, top = torch.Generator().manual_seed(0), {torch.uint8: 255, torch.uint16: 65535}
    images = [
        (torch.rand(shape, generator=generator) * contrast * top.get(dtype, 1)).to(dtype)
        for shape in shapes
    ]
    model = lrtorch.create_model(name)
    if model.task == "infrared" and min(min(shape[1:]) for shape in shapes) < 8:
        with pytest.raises(lrtorch.InputError, match="too small"):
            model(images)
        return
    maps = model(images)
    for image, soft in zip(images, maps, strict=True):
        assert soft.shape == (1, *image.shape[1:])
        assert soft.dtype == (torch.double if dtype == torch.double else torch.float)
        assert 0 <= soft.min() <= soft.max() <= 1
    assert_alike(maps[-1], model(images[-1]))


@ONE_A_TASK
def test_modes_and_copies_change_nothing(name):
    model, image = lrtorch.create_model(name), sample(name, 0, 64, 80)[None] / 255
    expected = model(image)
    for mode in (torch.autocast("cpu"), torch.inference_mode(), torch.no_grad()):
        with mode:
            assert torch.equal(model(image), expected)
    for twin in (copy.deepcopy(model).half(), pickle.loads(pickle.dumps(model)).train()):
        assert torch.equal(twin(image), expected)
    before = image.clone()
    assert not model(image.requires_grad_()).requires_grad
    assert torch.equal(image, before)


@pytest.mark.parametrize("name", ["bfmn", "dino", "rs12nipi_fast", "pfe"])
def test_global_state_is_left_alone(name, tiny_dino):
    def state():
        generators = torch.get_rng_state().tolist(), np.random.get_state()[1].tolist()
        return generators, random.getstate(), torch.get_num_threads(), torch.is_grad_enabled()

    before = state()
    weights = {"features.weights": str(tiny_dino)} if name == "dino" else {}
    model = lrtorch.create_model(name, **weights).train()
    assert torch.equal(model(IMAGE), copy.deepcopy(model)(IMAGE))
    assert state() == before
    assert not any(parameter.requires_grad for parameter in model.parameters())


def test_create_model_works_inside_another_hydra_app(tmp_path):
    (tmp_path / "mine.yaml").write_text("labels: {weight: 0.123}")
    with hydra.initialize_config_dir(str(tmp_path), version_base="1.3"):
        own = GlobalHydra.instance().hydra
        model = lrtorch.create_model("smd", graph="ensemble", sparse=hydra.compose("mine").labels)
        assert GlobalHydra.instance().hydra is own
        assert hydra.compose("mine").labels.weight == model.sparse.weight == 0.123


def test_a_model_can_be_built_from_plain_objects():
    parts = Superpixels(16, 6, 20, 3), ColourTexture(3, 0.5), BoundaryPrior(0.22, 0.02)
    terms = Schatten(1.0, 1, "gram"), L1(0.15), None, Admm(0.1, 1.5, 1e-2, 60)
    model = SaliencyModel(*parts, *terms, None, 0, 3, True)
    assert torch.equal(model(IMAGE), lrtorch.create_model("rpca", refinement=None)(IMAGE))


def test_normalised_input_is_declared_or_refused():
    normalised = normalize(IMAGE / 255, IMAGENET_MEAN, IMAGENET_STD)
    with pytest.raises(lrtorch.InputError, match="normalized=True"):
        lrtorch.create_model()(normalised)
    assert_alike(lrtorch.create_model(normalized=True)(normalised), lrtorch.create_model()(IMAGE))


@pytest.mark.parametrize("name", ["bfmn", "pfe"])
@pytest.mark.parametrize(
    ("images", "message"),
    [
        (IMAGE.float(), "divide values of 0 to 255"),
        (IMAGE * torch.nan, "NaN"),
        (IMAGE.permute(1, 2, 0), "channels seem to be last"),
        (IMAGE.numpy(), "must be a tensor"),
        (IMAGE.long(), "uint8"),
        ([], "empty"),
        ([IMAGE, IMAGE[0]], r"images\[1\]"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_bad_images_are_named(name, images, message):
    with pytest.raises(lrtorch.InputError, match=message):
        lrtorch.create_model(name)(images)


@pytest.mark.parametrize(
    ("name", "overrides", "message"),
    [
        ("bfnm", {}, "did you mean 'bfmn'"),
        ("bfmn", {"sparse": {"wieght": 1}}, "did you mean 'sparse.weight'"),
        ("bfmn", {"sparse.weight": -1}, "model.sparse.weight must be"),
        ("bfmn", {"solver": "flat"}, "model.solver must be"),
    ],
)
def test_bad_settings_are_named(name, overrides, message):
    with pytest.raises(lrtorch.InputError, match=message):
        lrtorch.create_model(name, **overrides)


@pytest.mark.parametrize(
    ("name", "group", "option"),
    [("ipi", "sparse", "l23"), ("rs12nipi", "low_rank", "nuclear"), ("bfmn", "graph", "ensemble")],
)
def test_a_chosen_option_comes_with_its_own_settings(name, group, option):
    own = build(read_option(f"model/{group}", option))
    assert getattr(lrtorch.create_model(name, **{group: option}), group) == own
