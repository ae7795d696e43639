"""A torch device that computes on the CPU, and is as strict as a GPU. Importing this changes torch for good.

It refuses operands from the host, NumPy, pickling, double precision, and every operation for which torch's own table
has no MPS kernel. ``waits`` lists the places where the host had to wait for a result.
"""

import traceback
from contextlib import contextmanager
from functools import cache
from pathlib import Path

import torch
import torchgen
import yaml
from torch.utils._python_dispatch import TorchDispatchMode, return_and_correct_aliasing
from torch.utils._pytree import tree_leaves, tree_map
from torch.utils.backend_registration import _setup_privateuseone_for_python_backend

_setup_privateuseone_for_python_backend("standin")
DEVICE = torch.device("standin", 0)
waits = []

aten = torch.ops.aten
_COPIES = (aten.copy_, aten._to_copy)
_INDEXING = (aten.index, aten.index_put, aten.index_put_, aten._index_put_impl_)


class OnDevice(torch.Tensor):
    def __new__(cls, values):
        layout = {"strides": values.stride(), "storage_offset": values.storage_offset(), "dtype": values.dtype}
        tensor = torch.Tensor._make_wrapper_subclass(cls, values.shape, device=DEVICE, **layout)
        tensor.held = values.resolve_conj().resolve_neg()
        return tensor

    @classmethod
    def __torch_function__(cls, function, types, arguments=(), keywords=None):
        """Inside its own functions, such as quantile, torch avoids double precision on MPS."""
        with torch._C.DisableTorchFunctionSubclass():
            results = function(*arguments, **keywords or {})
            for each in tree_leaves((arguments, results)):
                if isinstance(each, OnDevice) and each.dtype in (torch.float64, torch.complex128):
                    raise TypeError(f"MPS has no {each.dtype}")
        return results

    @classmethod
    def __torch_dispatch__(cls, operation, _types, arguments=(), keywords=None):
        return _run(operation, arguments, keywords or {})

    def __repr__(self):
        return f"OnDevice({self.held})"

    def __deepcopy__(self, _memo):
        copy = self.detach().clone().requires_grad_(self.requires_grad)
        return torch.nn.Parameter(copy, self.requires_grad) if isinstance(self, torch.nn.Parameter) else copy

    def __reduce_ex__(self, _protocol):
        raise RuntimeError("a tensor on the device was pickled, and would come back on the sender's device")

    def tolist(self):
        return self.cpu().tolist()


class _Everywhere(TorchDispatchMode):
    """Also sees the operations that make a tensor from none."""

    def __torch_dispatch__(self, operation, _types, arguments=(), keywords=None):
        return _run(operation, arguments, keywords or {})


# torch.tensor(..., device=) makes its copy where no mode can see it.
_kernels = torch.library.Library("aten", "IMPL", "PrivateUse1")
_kernels.impl("empty_strided", lambda *layout, dtype, **_: OnDevice(torch.empty_strided(*layout, dtype=dtype)))
_kernels.impl("copy_", lambda target, values, *_: (_note_wait("tensor"), target.held.copy_(values), target)[-1])


@contextmanager
def stand_in():
    torch.__future__.set_swap_module_params_on_conversion(True)
    with _Everywhere(), torch.autograd.set_multithreading_enabled(False):
        yield DEVICE


def _run(operation, arguments, keywords):
    tensors = [each for each in tree_leaves((arguments, keywords)) if isinstance(each, torch.Tensor)]
    has_operands, target = any(isinstance(each, OnDevice) for each in tensors), keywords.get("device")
    goes_there = has_operands if target is None else target.type == DEVICE.type
    if not (has_operands or goes_there):
        return operation(*arguments, **keywords)
    _check(operation, arguments, tensors)
    if _makes_the_host_wait(operation, arguments, keywords, goes_there):
        _note_wait(operation)
    held, named = tree_map(lambda each: each.held if isinstance(each, OnDevice) else each, (arguments, keywords))
    results = operation(*held, **named | ({"device": torch.device("cpu")} if target else {}))
    if operation.overloadpacket is aten.copy_:
        return arguments[0]
    if not goes_there:
        return results
    results = tree_map(lambda each: OnDevice(each) if isinstance(each, torch.Tensor) else each, results)
    return return_and_correct_aliasing(operation, arguments, keywords, results) if has_operands else results


def _check(operation, arguments, tensors):
    kind = operation.overloadpacket
    operands = [arguments[0], *arguments[2:3]] if kind in _INDEXING else [] if kind in _COPIES else tensors
    if any(not isinstance(each, OnDevice) and each.ndim for each in operands):
        raise RuntimeError(f"{operation} got tensors from two devices")
    if operation.name().removeprefix("aten::") in _lacking_on_mps():
        raise NotImplementedError(f"MPS lacks {operation}")
    if kind is aten._adaptive_avg_pool2d:
        sizes = zip(arguments[0].shape[-2:], arguments[1], strict=True)
        if any(max(pair) % min(pair) for pair in sizes):
            raise NotImplementedError("MPS pools only to sizes that divide")


def _makes_the_host_wait(operation, arguments, keywords, goes_there):
    """As on CUDA, where a copy from memory that is not pinned also waits for all the work that is queued."""
    if operation.overloadpacket in _INDEXING:
        indices = [index for index in arguments[1] if index is not None]
        return any(index.dtype == torch.bool or not isinstance(index, OnDevice) for index in indices)
    if operation.overloadpacket in _COPIES:
        return not (goes_there and all(isinstance(each, OnDevice) for each in arguments[:2] if torch.is_tensor(each)))
    depends_on_data = {torch.Tag.data_dependent_output, torch.Tag.dynamic_output_shape} & set(operation.tags)
    return depends_on_data and keywords.get("output_size") is None


def _note_wait(operation):
    frames = [frame for frame in traceback.extract_stack() if "/lti/" in frame.filename] or traceback.extract_stack()
    if frames[-1].name != "sent":  # It pins what it sends to CUDA.
        waits.append(f"{operation} at {frames[-1].filename}:{frames[-1].lineno}")


@cache
def _lacking_on_mps():
    table = Path(torchgen.__file__).parent / "packaged/ATen/native/native_functions.yaml"
    entries = {entry["func"].split("(")[0]: entry for entry in yaml.load(table.read_text(), yaml.CSafeLoader)}

    def backends(entry):
        own = {name for names in entry.get("dispatch", ()) for name in names.split(", ")}
        own |= {"CPU", "MPS"} if "ufunc_inner_loop" in entry else set()
        return own | (backends(entries[entry["structured_delegate"]]) if "structured_delegate" in entry else set())

    kernels = {name: backends(entry) for name, entry in entries.items()}
    anywhere = {"MPS", "CompositeExplicitAutograd", "CompositeExplicitAutogradNonFunctional"}
    return {name for name, found in kernels.items() if "CPU" in found and not found & anywhere}
