"""Networks other than DINOv2, as the features of a model."""

import pytest
import torch
from samples import iou, object_photo, tensor

import lrtorch

transformers = pytest.importorskip("transformers")
PHOTO, MASK = object_photo()


def vit():
    sizes = {"hidden_size": 32, "intermediate_size": 32, "num_attention_heads": 2}
    return transformers.ViTModel(transformers.ViTConfig(num_hidden_layers=1, **sizes))


def resnet():
    config = transformers.ResNetConfig(embedding_size=8, hidden_sizes=[8, 16], depths=[1, 1])
    return transformers.ResNetModel(config)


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


def test_a_module_that_gives_no_maps_is_refused():
    model = lrtorch.create_model("dino", **{"features.weights": torch.nn.Flatten()})
    with pytest.raises(lrtorch.InputError, match="a backbone must give maps"):
        model.predict(tensor(PHOTO))
