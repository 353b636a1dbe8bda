import subprocess
import sys

import numpy as np
import pytest
import torch
from PIL import Image
from samples import ROOT, iou, object_photo, tensor
from torch import nn
from torch.utils.data import DataLoader
from torchvision import tv_tensors
from torchvision.transforms import v2

import lrtorch
from lrtorch.training import Frozen, PseudoLabel, PseudoLabelDataset

PHOTOS, MASKS = zip(*(object_photo(seed) for seed in range(4)), strict=True)
ITEMS = [(tensor(photo), 0) for photo in PHOTOS]


@pytest.mark.parametrize(
    "image", [Image.fromarray(PHOTOS[1]), tv_tensors.Image(ITEMS[1][0]), PHOTOS[1]]
)
def test_the_mask_moves_with_the_image_through_later_transforms(image):
    steps = v2.Compose([PseudoLabel(lrtorch.create_model()), v2.RandomHorizontalFlip(1)])
    flipped, mask, label = steps(image, 7)
    assert torch.equal(v2.functional.to_image(flipped), ITEMS[1][0].flip(2))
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


def test_nested_samples_and_batches_gain_their_masks():
    label = PseudoLabel(lrtorch.create_model())
    batch = torch.stack([image for image, _ in ITEMS])
    views, name = label(
        [{"id": 3, "pixels": ITEMS[0][0]}, {"pixels": batch.view(2, 2, 3, 96, 128)}], "a"
    )
    assert (name, views[0]["id"]) == ("a", 3)
    assert iou(views[0]["mask"], MASKS[0]) > 0.9
    assert iou(views[1]["mask"].flatten(0, 1), np.stack(MASKS)) > 0.9
    with pytest.raises(lrtorch.InputError, match="key="):
        label(views[0])
    with pytest.raises(lrtorch.InputError, match="no image"):
        label({"path": "a.png"})


@pytest.mark.parametrize("form", [Image.fromarray, np.asarray, tensor])
def test_what_is_transparent_counts_as_white(form):
    shown = np.roll(MASKS[0], 35, 1)[..., None]
    label = PseudoLabel(lrtorch.create_model(), keep_image=False)
    sticker = np.dstack([PHOTOS[0], 255 * shown.astype("u1")])
    assert torch.equal(label(form(sticker)), label(np.where(shown, PHOTOS[0], 255)))


def test_a_filled_cache_needs_no_model_and_the_rest_is_kept(tmp_path):
    items = [{"image": photo, "class": number} for number, photo in enumerate(PHOTOS)]
    dataset = PseudoLabelDataset(items[:3], lrtorch.create_model(), tmp_path, keep_rest=True)
    dataset.fill(batch_size=2, progress=False).model = None
    ((_, masks, _, rest),) = DataLoader(dataset, 3)
    assert iou(masks, np.stack(MASKS[:3])) > 0.9
    assert rest["class"].tolist() == [0, 1, 2]
    dataset.dataset = items
    with pytest.raises(lrtorch.InputError, match="fill"):
        dataset[3]


def test_the_cache_follows_changes_to_its_model(tmp_path):
    model = lrtorch.create_model("salient_objects")
    dataset = PseudoLabelDataset(ITEMS, model, tmp_path)
    first = dataset[0][1]
    assert first.any()
    model.head.last.bias.data -= 64  # as an average of weights does, unseen by autograd
    assert not dataset[0][1].any()
    model.head = None
    assert torch.equal(dataset[0][1], model.predict(ITEMS[0][0]).mask.byte())
    untouched = PseudoLabelDataset(ITEMS, lrtorch.create_model("salient_objects"), tmp_path)
    assert torch.equal(untouched[0][1], first)


@pytest.mark.parametrize("hold", [lambda model: model, Frozen])
def test_a_model_survives_its_parent(hold, tiny_dino):
    def started_afresh(module):
        if isinstance(module, nn.Conv2d | nn.Linear):
            nn.init.normal_(module.weight)

    dino = lrtorch.create_model("dino", features={"weights": tiny_dino, "side": 112})
    parent = nn.ModuleList([hold(lrtorch.create_model("salient_objects")), hold(dino)])
    before = [model(ITEMS[0][0]) for model in parent]
    parent.half().to(torch.bfloat16).train().apply(started_afresh)
    torch.testing.assert_close([model(ITEMS[0][0]) for model in parent], before, rtol=0, atol=0)
    assert bool(parent.state_dict()) == (hold is not Frozen)
    assert getattr(parent.to("meta")[0], "model", parent[0]).placed_on.type == "meta"


@pytest.mark.parametrize("name", lrtorch.list_models())
def test_a_model_is_built_on_the_cpu_under_another_default_device(name, tiny_dino):
    options = {"features.weights": tiny_dino} if "dino" in name else {}
    with torch.device("meta"):
        model = lrtorch.create_model(name, **options)
    assert all(x.is_cpu for x in (*model.parameters(), *model.buffers()))


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16])
def test_a_backbone_that_was_saved_in_half_precision(dtype, tiny_dino, tmp_path):
    whole = lrtorch.create_model("dino", features={"weights": tiny_dino, "side": 112})
    wanted = whole(ITEMS[0][0])
    whole.features.network.to(dtype).save_pretrained(tmp_path)
    halved = lrtorch.create_model("dino", features={"weights": tmp_path, "side": 112})
    assert (halved(ITEMS[0][0]) - wanted).abs().mean() < 0.03


def test_two_processes_train_and_resume_under_autocast(tmp_path):
    def train(*runs):
        launcher = "-m", "torch.distributed.run", "--nproc-per-node=2", "--standalone"
        script = "--local-addr=127.0.0.1", ROOT / "tests/training_loop.py"
        subprocess.run(
            [sys.executable, *launcher, *script, *runs], cwd=tmp_path, check=True, timeout=300
        )

    train("unbroken", "4", "resumed", "2")
    train("resumed", "4")
    unbroken, resumed = (
        torch.load(tmp_path / x / "checkpoint.pt")[0] for x in ("unbroken", "resumed")
    )
    torch.testing.assert_close(resumed, unbroken)
    assert list(resumed) == ["student.weight", "student.bias"]
    logits = nn.functional.conv2d(ITEMS[0][0] / 64 - 2, *resumed.values())
    assert iou(logits > 0, MASKS[0]) > 0.9
