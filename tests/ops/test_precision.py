"""Results hold under TF32, and the caller's switches come back."""

import subprocess
import sys

import pytest
import torch
from samples import planted
from torch.utils._python_dispatch import TorchDispatchMode

import lrtorch
from tests.test_devices import SAMPLES


class Tf32(TorchDispatchMode):
    """Rounds the inputs of products to 10 bits whenever torch's switches allow it, as CUDA does."""

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        name = func.overloadpacket.__name__.rstrip("_")
        if name in ("mm", "bmm", "addmm", "baddbmm") and torch.backends.cuda.matmul.allow_tf32:
            args = (*args[:-2], *map(self.rounded, args[-2:]))
        elif name == "convolution" and torch.backends.cudnn.allow_tf32:
            args = (*map(self.rounded, args[:2]), *args[2:])
        return func(*args, **(kwargs or {}))

    @staticmethod
    def rounded(x):
        return ((x.view(torch.int32) + 2**12) & -(2**13)).view(x.dtype) if x.itemsize == 4 else x


@pytest.fixture
def tf32():
    torch.set_float32_matmul_precision("high")
    yield Tf32()
    assert torch.get_float32_matmul_precision() == "high"
    assert torch.backends.cudnn.allow_tf32
    torch.set_float32_matmul_precision("highest")


@pytest.mark.parametrize("name", ["bfmn", "rs12nipi_fast", "pfe", "decompose", "embed"])
def test_results_hold_under_tf32(name, tf32):
    data, near = sum(planted(1, 40, 50, 2)), torch.diag(torch.linspace(0.1, 1, 29), 1)

    def result():
        if name == "decompose":
            return lrtorch.decompose(data).sparse
        if name == "embed":
            return lrtorch.embed(near + near.T, 2).channels
        model = lrtorch.create_model(name)
        found = model.predict(SAMPLES[model.task])
        return found.cuts.cut(9) if name == "pfe" else found.map

    expected, product = result(), data @ data.mT
    with tf32:
        assert not torch.equal(data @ data.mT, product), "the emulation does nothing"
        torch.testing.assert_close(result(), expected, atol=1e-5, rtol=0)


def test_the_newer_precision_switches_come_back_too():
    code = """if True:
        import torch, lrtorch
        b = torch.backends
        b.fp32_precision, b.cudnn.conv.fp32_precision = "tf32", "ieee"
        lrtorch.decompose(torch.eye(4))
        assert (b.cuda.matmul.fp32_precision, b.cudnn.conv.fp32_precision) == ("tf32", "ieee")
        b.fp32_precision = "ieee"
        assert b.cuda.matmul.fp32_precision == "ieee"
    """
    if not hasattr(torch.backends, "fp32_precision"):
        pytest.skip("this torch has only the older switches")
    subprocess.run([sys.executable, "-c", code], check=True)
