import gc
import os
from pathlib import Path
from unittest.mock import patch

import pytest
import torch
from hypothesis import settings
from PIL import Image
from samples import object_photo
from torch._subclasses.fake_tensor import FakeTensorMode

from lrtorch.app.cli import main

settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=25)
settings.load_profile("seeded")


def pytest_collection_finish():
    gc.freeze()  # or each full collection walks everything that the tests have imported


def pytest_runtest_setup(item):
    if "fake_cuda_device" in item.name:
        try:
            with FakeTensorMode():
                torch.empty(2, 2, device="cuda")[:1, 0].contiguous()
        except RuntimeError:
            pytest.skip("this torch needs a driver even for a fake device")


@pytest.fixture(scope="session", autouse=True)
def no_wait_for_the_disk():
    """A test of its own shows that a run syncs its files."""
    with patch("os.fsync", lambda descriptor: None):
        yield


@pytest.fixture(scope="session")
def data():
    folder = os.environ.get("LRTORCH_DATA")
    if not folder or not Path(folder).is_dir():
        pytest.skip("LRTORCH_DATA does not name the benchmark data")
    return Path(folder).absolute()


@pytest.fixture
def cli(capsys, tmp_path, monkeypatch):
    """Runs the command line in a temporary folder; gives its status and what it printed."""
    monkeypatch.chdir(tmp_path)

    def run(*words):
        status = main([str(word) for word in words])
        printed = capsys.readouterr()
        return status, printed.out + printed.err

    return run


@pytest.fixture
def photos(tmp_path):
    """Folders `in` and `truth`, with five planted objects."""
    for folder in ("in", "truth"):
        (tmp_path / folder).mkdir()
    for seed in range(5):
        photo, mask = object_photo(seed)
        Image.fromarray(photo).save(tmp_path / f"in/p{seed}.png", compress_level=0)
        Image.fromarray(mask).save(tmp_path / f"truth/p{seed}.png")
    return tmp_path / "in"


@pytest.fixture(scope="session")
def tiny_dino(tmp_path_factory):
    """A folder with a small, random DINOv2, for tests that are not about accuracy."""
    transformers = pytest.importorskip("transformers")
    config = transformers.Dinov2Config(hidden_size=48, num_hidden_layers=2, num_attention_heads=2)
    folder = tmp_path_factory.mktemp("dino")
    transformers.set_seed(0)
    transformers.Dinov2Model(config).save_pretrained(folder)
    return folder
