import numpy as np
import pytest
import torch
from PIL import Image
from samples import iou, object_photo, tensor
from torch.utils.data import DataLoader
from torchvision import tv_tensors
from torchvision.transforms import v2

import lrtorch
from lrtorch.training import PseudoLabel, PseudoLabelDataset

PHOTOS, MASKS = zip(*(object_photo(seed) for seed in range(4)), strict=True)
ITEMS = [(tensor(photo), 0) for photo in PHOTOS]


@pytest.mark.parametrize("image", [Image.fromarray(PHOTOS[1]), tv_tensors.Image(ITEMS[1][0])])
def test_the_mask_moves_with_the_image_through_later_transforms(image):
    steps = v2.Compose([PseudoLabel(lrtorch.create_model()), v2.RandomHorizontalFlip(1)])
    _, mask, label = steps(image, 7)
    assert isinstance(mask, tv_tensors.Mask)
    assert iou(mask, np.fliplr(MASKS[1])) > 0.9
    assert label == 7
    assert isinstance(PseudoLabel(lrtorch.create_model(), keep_image=False)(image), tv_tensors.Mask)


@pytest.mark.parametrize("method", ["fork", "spawn"])
def test_works_in_dataloader_workers(method, tmp_path):
    model = lrtorch.create_model()
    model(ITEMS[0][0])  # a parent that has used its threads must not hang its children
    dataset = PseudoLabelDataset(ITEMS, model, tmp_path)
    loader = DataLoader(dataset, 4, num_workers=1, multiprocessing_context=method, timeout=120)
    ((_, masks, confidence),) = loader
    assert iou(masks, np.stack(MASKS)) > 0.9
    assert confidence.min() > 0.5


def test_the_cache_is_keyed_by_content_and_config(tmp_path):
    def entries():
        return list(tmp_path.rglob("*.safetensors"))

    first = PseudoLabelDataset(ITEMS, lrtorch.create_model(), tmp_path)[2]
    again = PseudoLabelDataset([ITEMS[2][0].clone()], lrtorch.create_model(), tmp_path)
    again.model = None  # so the answer can come only from the cache
    assert torch.equal(again[0][1], first[1])
    entries()[0].write_bytes(b"damaged")
    assert torch.equal(PseudoLabelDataset(ITEMS, lrtorch.create_model(), tmp_path)[2][1], first[1])
    for change in ({"sparse.weight": 0.07}, {"features.colour": 2.0}, {"centred": False}):
        PseudoLabelDataset(ITEMS, lrtorch.create_model(**change), tmp_path)[2]
    PseudoLabelDataset(ITEMS, lrtorch.create_model(), tmp_path)[3]
    assert len(entries()) == 5


def test_two_processes_fill_one_cache_at_once(tmp_path):
    dataset = PseudoLabelDataset(
        [item for item in ITEMS for _ in "ab"], lrtorch.create_model(), tmp_path
    )
    masks = [mask for _, mask, _ in DataLoader(dataset, num_workers=2, timeout=120)]
    assert all(iou(mask, MASKS[n // 2]) > 0.9 for n, mask in enumerate(masks))
    assert [path.suffix for path in tmp_path.rglob("*.*")] == [".safetensors"] * 4
