"""Networks other than DINOv2, as the features of a model."""

import pickle

import numpy as np
import pytest
import torch
from samples import iou, object_photo, tensor

import lrtorch
from lrtorch.imaging.backbone import Backbone, Colours

transformers = pytest.importorskip("transformers")
PHOTO, MASK = object_photo()
PICTURE = tensor(PHOTO)[None] / 255
SMALL = {"hidden_size": 32, "intermediate_size": 32, "num_attention_heads": 2}
SMALL["num_hidden_layers"] = 1


def vit():
    return transformers.ViTModel(transformers.ViTConfig(**SMALL))


def resnet():
    config = transformers.ResNetConfig(embedding_size=8, hidden_sizes=[8, 16], depths=[1, 1])
    return transformers.ResNetModel(config)


@pytest.mark.filterwarnings("ignore:.*statistics are guessed")
@pytest.mark.parametrize(("make", "shape"), [(vit, (32, 8, 8)), (resnet, (16, 16, 16))])
def test_a_transformer_or_a_convolutional_network_runs_with_no_head(make, shape, tmp_path):
    transformers.set_seed(0)
    make().save_pretrained(tmp_path)
    model = lrtorch.create_model("dino", **{"features.weights": tmp_path, "features.side": 128})
    assert model.head is None
    assert model.features.maps(tensor(PHOTO)[None] / 255)[2].shape[1:] == shape
    assert iou(model.predict(tensor(PHOTO)).mask, MASK) > 0.7


def test_a_module_of_ones_own_is_copied_and_frozen():
    own = torch.nn.Sequential(torch.nn.AvgPool2d(8), torch.nn.BatchNorm2d(3))
    result = lrtorch.create_model("dino", **{"features.weights": own}).predict(tensor(PHOTO))
    assert iou(result.objects["masks"][0], MASK) > 0.8
    assert own.training and own[1].weight.requires_grad and not own[1].num_batches_tracked


def maps_of(weights, side=128):
    return Backbone(weights, side, "float32").maps(PICTURE, keep_shape=True)[2]


@pytest.mark.parametrize(
    ("kind", "settings"),
    [
        ("ViT", {"image_mean": [0.1, 0.5, 0.9], "image_std": [0.2, 0.3, 0.4]}),
        ("ViT", {"image_mean": 0.3, "image_std": 0.7}),
        ("ViT", {"do_normalize": False}),
        ("ViT", {"do_rescale": False, "image_mean": [120, 110, 100], "image_std": [60, 50, 40]}),
        ("MobileViT", {"do_center_crop": False}),
        ("EfficientNet", {"rescale_offset": True, "rescale_factor": 1 / 127.5}),
    ],
)
def test_a_network_is_given_what_its_own_processor_would_give(kind, settings, tmp_path):
    network = vit().eval()
    processor = getattr(transformers, f"{kind}ImageProcessor")(do_resize=False, **settings)
    for part in (network, processor):
        part.save_pretrained(tmp_path)
    square = np.ascontiguousarray(PHOTO[:, :96])
    pixels = processor(square, return_tensors="pt").pixel_values
    expected = network(pixels, interpolate_pos_encoding=True).last_hidden_state[:, 1:]
    found = Backbone(tmp_path, 96, "float32").maps(tensor(square)[None] / 255)[2]
    torch.testing.assert_close(found.flatten(2).mT, expected, atol=1e-3, rtol=0)


def test_colour_statistics_that_are_missing_or_damaged_are_named(tmp_path):
    vit().save_pretrained(tmp_path)
    with pytest.warns(UserWarning, match="no preprocessor_config"):
        maps_of(tmp_path)
    for text in ("{", '{"image_std": [0, 0, 0]}', '{"image_mean": [1, 2]}'):
        (tmp_path / "preprocessor_config.json").write_text(text)
        with pytest.raises(lrtorch.InputError, match="damaged preprocessor_config"):
            maps_of(tmp_path)


def test_a_masked_autoencoder_gives_what_a_vit_with_its_weights_does():
    masked = transformers.ViTMAEModel(transformers.ViTMAEConfig(**SMALL))
    plain = transformers.ViTModel(transformers.ViTConfig(**SMALL), add_pooling_layer=False)
    plain.load_state_dict(masked.state_dict())
    ours, theirs = (Backbone(x, 224, "float32") for x in (masked, plain))
    ours.colours = theirs.colours = Colours((0.5,) * 3, (0.5,) * 3)
    torch.testing.assert_close(ours.maps(PICTURE)[2], theirs.maps(PICTURE)[2], atol=1e-4, rtol=0)


def test_a_swin_takes_a_picture_smaller_than_its_window():
    config = transformers.SwinConfig(embed_dim=4, depths=[1] * 4, num_heads=[1] * 4)
    assert maps_of(transformers.SwinModel(config), side=64).shape == (1, 32, 7, 7)


class Pooled(torch.nn.Module):
    """The means of squares of 16 pixels, after one change to the picture and one to the maps."""

    def __init__(self, after=None, before=None):
        super().__init__()
        self.after = after or (lambda x: x)
        self.before = before or (lambda x: x)

    def forward(self, pixels):
        return self.after(torch.nn.functional.avg_pool2d(self.before(pixels), 16))


@pytest.mark.parametrize(
    "form",
    [
        lambda x: x.movedim(1, 3),
        lambda x: [x.mean(), x.movedim(1, 3)],
        lambda x: x.flatten(2).mT,
    ],
)
def test_maps_are_read_in_whatever_order_a_module_gives_them(form):
    assert torch.equal(maps_of(Pooled(form)), maps_of(Pooled()))


def test_a_module_that_takes_one_size_is_given_it_and_pickles():
    module = torch.nn.Sequential(torch.nn.AvgPool2d(16), torch.nn.LayerNorm([3, 14, 14]))
    model = lrtorch.create_model("dino", **{"features.weights": module})
    for each in (model, pickle.loads(pickle.dumps(model))):
        assert each.features.maps(PICTURE, keep_shape=True)[2].shape == (1, 3, 14, 14)


def shuffled(maps):
    order = torch.randperm(maps[0, 0].numel(), generator=torch.Generator().manual_seed(0))
    return maps.flatten(2)[..., order].view_as(maps)


@pytest.mark.parametrize(
    ("module", "cause"),
    [
        (Pooled(lambda x: x.flatten(1)), "a backbone must give maps"),
        (Pooled(lambda x: x + 0.1 * torch.randn_like(x)), "other maps each time"),
        (Pooled(lambda x: x / 0), "NaN"),
        (Pooled(shuffled), "corner"),
        (Pooled(lambda x: x.mT), "corner"),
        (Pooled(lambda x: x.flip(3)), "corner"),
        (Pooled(lambda x: x.mean((2, 3), True)), "corner"),
        (Pooled(lambda x: x.mean((2, 3), True).expand_as(x)), "corner"),
        (Pooled(torch.ones_like), "corner"),
        (Pooled(before=lambda x: x.view(1, 3, 100, 100)), "fails at each size"),
    ],
)
def test_a_module_that_cannot_pass_the_probe_is_refused_by_name(module, cause):
    state = torch.random.get_rng_state()
    with pytest.raises(lrtorch.InputError, match=f"weights 'Pooled' cannot be a .*{cause}"):
        lrtorch.create_model("dino", **{"features.weights": module})
    assert torch.equal(torch.random.get_rng_state(), state)
