"""A CUDA device for machines that have none. Its tensors keep real values in host memory.

    with SimulatedGpu() as gpu:
        lrtorch.decompose(matrix.cuda())
    print(gpu.launches.total(), gpu.waits.total())

Code takes its path for a GPU, and is refused where CUDA would refuse it. The CPU does the sums, so
this says nothing of a GPU's speed or rounding.
"""

from collections import Counter
from contextlib import ExitStack, contextmanager, nullcontext
from unittest import SkipTest
from unittest.mock import patch

import torch
from torch.utils._python_dispatch import TorchDispatchMode, return_and_correct_aliasing

GPU = torch.device("cuda", 0)
# What torch's C++ takes the device for. With "cuda" there, autograd would ask for a driver.
STAND_IN = torch.device("cpu", 1)
# These only reserve or relabel memory.
NO_KERNEL = {"detach", "lift_fresh", "_unsafe_view", "is_pinned"}
NO_KERNEL |= {"empty", "empty_like", "empty_strided", "new_empty", "new_empty_strided"}
# The host needs a value, the size of a result, or a factorisation's error code.
READS = {"_local_scalar_dense", "item", "is_nonzero", "equal"}
READS |= {"nonzero", "masked_select", "bincount", "_unique2", "unique_dim", "unique_consecutive"}
READS |= {"_linalg_svd", "_linalg_eigh", "_linalg_check_errors"}
COPIES = {"_to_copy", "copy_"}
TAKES_HOST_INDICES = {"index", "index_put", "index_put_", "_index_put_impl_"}
PRODUCTS = {"mm", "bmm", "mv", "dot", "addmm", "baddbmm", "baddbmm_", "convolution"}
MOST_SHRINKING = 100  # antialiasing holds its kernel in shared memory


class GpuTensor(torch.Tensor):
    """It reports the GPU as its device, and its values are in `host`."""

    __torch_function__ = torch._C._disabled_torch_function_impl

    device = GPU
    is_cuda = True
    is_cpu = False

    @staticmethod
    def __new__(cls, host):
        layout = {"strides": host.stride(), "storage_offset": host.storage_offset()}
        self = cls._make_wrapper_subclass(
            cls, host.shape, dtype=host.dtype, device=STAND_IN, **layout
        )
        torch._C._set_conj(self, host.is_conj())
        torch._C._set_neg(self, host.is_neg())
        self.host = host
        return self

    @classmethod
    def __torch_dispatch__(cls, op, types, args=(), kwargs=None):
        raise RuntimeError(f"{op} met a simulated tensor outside the simulation's block or thread")

    def __repr__(self):
        return f"GpuTensor({self.host})"

    def __format__(self, spec):
        return format(self.cpu(), spec)

    def to(self, *args, copy=False, **kwargs):
        device, dtype, _, layout = torch._C._nn._parse_to(*args, **kwargs)
        if device is None or device.type == "cuda":
            device = STAND_IN
        return super().to(device, dtype, copy=copy, memory_format=layout or torch.preserve_format)

    def cuda(self):
        return self

    def new_tensor(self, data, dtype=None):
        return torch.tensor(data, dtype=dtype or self.dtype, device=GPU)

    def as_subclass(self, cls):
        return self

    def tolist(self):
        return self.cpu().tolist()


class SimulatedGpu(TorchDispatchMode):
    """`launches` and `waits` are counted under each operation's name.

    A factorisation is one launch. A copy to the host is a wait. So is an "upload", unless it is
    asked not to block and its source is pinned.

    `free_memory` is what the device claims to have, in bytes.
    """

    def __init__(self, free_memory=16e9):
        super().__init__()
        self.launches = Counter()
        self.waits = Counter()
        self.free_memory = int(free_memory)
        self.pinned = []

    def __enter__(self):
        if not hasattr(torch._C, "_ensureCUDADeviceGuardSet"):
            raise SkipTest("this torch is too old to simulate a GPU")
        answers = {
            "_lazy_init": None,
            "is_available": True,
            "device_count": 1,
            "current_device": 0,
            "get_device_name": "Simulated GPU",
            "mem_get_info": (self.free_memory, self.free_memory),
            "is_bf16_supported": False,
            "is_current_stream_capturing": False,
            "synchronize": None,
            "memory_reserved": 0,
            "memory_allocated": 0,
            "_exchange_device": 0,
            "_maybe_exchange_device": 0,
        }
        self._undo = undo = ExitStack()
        for name, answer in answers.items():
            undo.enter_context(patch.object(torch.cuda, name, lambda *_, x=answer, **__: x))
        undo.enter_context(patch.object(torch.Tensor, "pin_memory", lambda x: self._pin(x)))
        undo.enter_context(patch.object(torch.Tensor, "is_pinned", lambda x: self._is_pinned(x)))
        # A module's `to` would otherwise try to turn each weight into a GpuTensor in place.
        replaces = torch.__future__.get_overwrite_module_params_on_conversion()
        torch.__future__.set_overwrite_module_params_on_conversion(True)
        undo.callback(torch.__future__.set_overwrite_module_params_on_conversion, replaces)
        # Without these two, torch looks for a driver before the mode sees the operation.
        torch._C._ensureCUDADeviceGuardSet()
        torch._C._set_only_lift_cpu_tensors(True)
        undo.callback(torch._C._set_only_lift_cpu_tensors, False)
        return super().__enter__()

    def __exit__(self, *error):
        self._undo.close()
        return super().__exit__(*error)

    def start_counting(self):
        """Forget the work so far, such as moving a model and its inputs to the device."""
        self.launches.clear()
        self.waits.clear()

    def _pin(self, tensor):
        self.pinned.append(tensor.clone())
        return self.pinned[-1]

    def _is_pinned(self, tensor):
        return tensor.is_cpu and any(tensor.data_ptr() == x.data_ptr() for x in self.pinned)

    def __torch_dispatch__(self, op, types, args=(), kwargs=None):
        kwargs = kwargs or {}
        name = op.overloadpacket.__name__
        tensors = list(_tensors_in([*args, *kwargs.values()]))
        reads_gpu = any(isinstance(x, GpuTensor) for x in tensors)
        if name == "copy_":
            writes_gpu = isinstance(args[0], GpuTensor)
        elif kwargs.get("device") is not None:
            writes_gpu = kwargs["device"].type == "cuda" or kwargs["device"] == STAND_IN
        else:
            writes_gpu = reads_gpu
        if not reads_gpu and not writes_gpu:
            return op(*args, **kwargs)

        on_host = [x for x in tensors if not isinstance(x, GpuTensor) and x.ndim > 0]
        _refuse_as_cuda_does(name, args, kwargs, is_mixed=reads_gpu and bool(on_host))
        if not op.is_view and name not in NO_KERNEL:
            self.launches[name] += 1
        if self._waits(name, args, kwargs, on_host, writes_gpu):
            is_upload = name in COPIES and writes_gpu
            self.waits["upload" if is_upload else name] += 1

        host_kwargs = {key: _mapped(_values_of, x) for key, x in kwargs.items()}
        if "device" in kwargs:
            host_kwargs["device"] = torch.device("cpu")
        with _in_order() if "index_put" in name else nullcontext():
            result = op(*_mapped(_values_of, args), **host_kwargs)
        if not writes_gpu:
            return result
        if op._schema.is_mutable:  # it gives back its own argument, perhaps in another shape
            return return_and_correct_aliasing(op, args, kwargs, _mapped(GpuTensor, result))
        return _mapped(GpuTensor, result)

    def _waits(self, name, args, kwargs, on_host, writes_gpu):
        if name in COPIES and on_host and kwargs.get("non_blocking"):
            return not self._is_pinned(on_host[0])
        if name in COPIES:
            return bool(on_host) or not writes_gpu
        if name == "index":
            return any(index is not None and index.dtype == torch.bool for index in args[1])
        return name in READS


# torch's pytree would do for these two, and takes most of a test's time.
def _tensors_in(values):
    for value in values:
        if isinstance(value, torch.Tensor):
            yield value
        elif isinstance(value, list | tuple):
            yield from _tensors_in(value)


def _mapped(change, value):
    if isinstance(value, list | tuple):
        return type(value)([_mapped(change, each) for each in value])
    return change(value) if isinstance(value, torch.Tensor) else value


def _values_of(tensor):
    return tensor.host if isinstance(tensor, GpuTensor) else tensor


@contextmanager
def _in_order():
    """CUDA's index_put adds its values in order. The CPU's does so only on one thread."""
    threads = torch.get_num_threads()
    torch.set_num_threads(1)
    try:
        yield
    finally:
        torch.set_num_threads(threads)


def _refuse_as_cuda_does(name, args, kwargs, is_mixed):
    if is_mixed and name not in COPIES | TAKES_HOST_INDICES:
        raise RuntimeError(f"{name} expects all tensors on one device, and found cuda and cpu")
    if name in TAKES_HOST_INDICES and not isinstance(args[0], GpuTensor):
        raise RuntimeError(f"{name} cannot take indices on cuda into a tensor on the cpu")
    if kwargs.get("generator") is not None:
        raise RuntimeError(f"{name} cannot draw on cuda from a generator on the cpu")
    if name in PRODUCTS and not (args[0].is_floating_point() or args[0].is_complex()):
        raise RuntimeError(f"{name} is not implemented on cuda for {args[0].dtype}")
    if name == "_upsample_bilinear2d_aa":
        sides = zip(args[0].shape[2:], args[1], strict=True)
        if sum(old / new for old, new in sides) >= MOST_SHRINKING:
            raise RuntimeError(f"{name} needs too much shared memory")
