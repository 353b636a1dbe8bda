"""The describe stage's results, shared among jobs and runs."""

import errno
import os
from pathlib import Path

import pytest
import torch
from samples import object_photo, quadrants, results, rows, tensor

import lrtorch
from lrtorch.imaging import backbone
from lrtorch.imaging import cache as caching
from lrtorch.imaging.backbone import Backbone
from lrtorch.imaging.cache import Cache, cached, seconds_saved

PHOTO = tensor(object_photo()[0])


@pytest.fixture
def passes(monkeypatch):
    """The pictures that go through a backbone at its full size."""
    seen, through = [], Backbone._through_network

    def counting(self, rgb, keep_shape):
        seen.extend(rgb if self.side == 112 else [])
        return through(self, rgb, keep_shape)

    monkeypatch.setattr(Backbone, "_through_network", counting)
    return seen


@pytest.fixture
def dino(tiny_dino):
    return "model=dino", f"model.features.weights={tiny_dino}", "model.features.side=112"


def doubled(cache, value, calls):
    def compute(x):
        calls.append(value)
        noise = torch.randn(10_000, generator=torch.Generator().manual_seed(0))
        return {"doubled": 2 * x, "incompressible": noise}

    return cached(cache, "settings", compute, torch.full((10,), value))["doubled"]


def test_a_sweep_runs_the_backbone_once_and_changes_no_bit(cli, photos, dino, passes):
    data = *dino, "input=in", "truth=truth"
    status, printed = cli("-m", *data, "model.sparse.weight=0.1,0.2,0.4", "output=sweep")
    assert (status, len(passes)) == (0, 5), printed
    assert not list(Path("sweep").rglob("*.lrtorch-cache"))
    assert cli(*data, "model.sparse.weight=0.4", "output=alone")[0] == 0
    assert results("alone") == results("sweep/2")


def test_a_sweep_loads_each_backbone_once_and_keeps_none(cli, photos, dino, monkeypatch):
    loads = []
    load = backbone.load_network
    monkeypatch.setattr(backbone, "load_network", lambda name: loads.append(name) or load(name))
    words = "-m", *dino, "input=in/p0.png", "model.sparse.weight=0.1,0.4", "overwrite=true"
    assert (cli(*words)[0], len(loads)) == (0, 1)
    assert cli(*words, "model.features.side=112,84")[0] == 0
    assert len(loads) == 1 + 2 + 2  # to check the jobs, and then to run them
    assert results("lrtorch-out/0") != results("lrtorch-out/2")


def test_a_later_run_and_a_fit_reuse_a_named_cache(cli, photos, dino, passes):
    assert cli(*dino, "input=in", "output=first", "cache=kept")[0] == 0
    assert cli(*dino, "input=in", "output=second", "cache=kept", "batch_size=2")[0] == 0
    assert cli("-m", *dino, "input=in", "output=sweep", "cache=kept")[0] == 0
    assert len(passes) == 5
    assert cli(*dino, "input=in", "output=third", "fit=head.safetensors")[0] == 0
    assert len(passes) == 5 + 1 + 5  # the one proves that there are features to fit to
    assert len(rows("third/results.csv")) == 5


def test_other_weights_or_settings_or_pixels_miss(tiny_dino, tmp_path, passes):
    model = lrtorch.create_model("dino", **{"features.weights": tiny_dino, "features.side": 112})
    model.use_cache(Cache(tmp_path, 1e9))
    first = model(PHOTO)
    assert torch.equal(model(PHOTO), first)
    assert len(passes) == 1
    model(PHOTO.flip(2))
    model.features.network.layernorm.bias.add_(1)
    assert not torch.equal(model(PHOTO), first)
    model.features.precision = "float32"
    model(PHOTO)
    assert len(passes) == 4


@pytest.mark.parametrize(("name", "paper"), [("regions", False), ("pfe_ucm", False), ("pfe", True)])
def test_regions_are_the_same_from_the_cache(name, paper, tmp_path):
    brief = {"solver.outer": 1, "solver.reweightings": 1, "solver.tol": 0.0} if paper else {}
    model = lrtorch.create_model(name, paper=paper, **{"regions.count": 96}, **brief)
    photo = tensor(quadrants()[0])
    plain = model(photo)
    model.use_cache(Cache(tmp_path, 1e9))
    before = seconds_saved()
    assert all(torch.equal(model(photo), plain) for _ in range(2))
    assert seconds_saved() > before


def test_an_entry_of_regions_is_small(tmp_path):
    model = lrtorch.create_model("regions")
    model.use_cache(Cache(tmp_path, 1e9))
    model(PHOTO)
    (entry,) = tmp_path.iterdir()
    assert entry.stat().st_size < 600_000


@pytest.mark.parametrize("spoil", [lambda x: b"", lambda x: x[:99], lambda x: x[:999] + x[998:-1]])
def test_a_damaged_entry_is_computed_again(spoil, tmp_path):
    cache, calls = Cache(tmp_path, 1e9), []
    doubled(cache, 1.5, calls)
    (entry,) = tmp_path.iterdir()
    entry.write_bytes(spoil(entry.read_bytes()))
    assert all((doubled(cache, 1.5, calls) == 3).all() for _ in range(2))
    assert calls == [1.5, 1.5]


def test_the_folder_keeps_its_bound_and_gives_up_the_oldest(tmp_path):
    (tmp_path / "notes.txt").write_text("the user's own")
    for run in range(3):
        cache, calls = Cache(tmp_path, 200_000), []
        for value in (*range(10 * run, 10 * run + 10), 10 * run):
            doubled(cache, float(value), calls)
        assert len(calls) == 10
        assert 100_000 < sum(path.stat().st_size for path in tmp_path.iterdir()) <= 200_000
        for path in tmp_path.iterdir():
            os.utime(path, (run, run))
    assert (tmp_path / "notes.txt").exists()


def test_a_full_disk_fails_nothing(tmp_path, monkeypatch):
    def full(*arguments, **options):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(caching, "write_atomically", full)
    assert (doubled(Cache(tmp_path, 1e9), 2.0, []) == 4).all()
