"""A second device, `sim`, whose tensors live in the CPU's memory and are computed by the CPU's kernels.

As a GPU does, it refuses to mix its tensors with the CPU's, and runs out of memory. It also notes each time that the
host would have to wait for it. Importing it changes torch for good, so it needs a process of its own.
"""

import math
import sys
import weakref
from types import SimpleNamespace

import torch
from torch.utils._pytree import tree_leaves, tree_map
from torch.utils.backend_registration import _DummyBackendModule, _setup_privateuseone_for_python_backend

aten = torch.ops.aten
CPU = torch.device("cpu")
CPU_KEY = torch._C.DispatchKeySet(torch._C.DispatchKey.CPU)
INDEXING = {"index", "index_put_", "_index_put_impl_"}
# The host must read these results, or their shapes.
WAITING = {"_local_scalar_dense", "nonzero", "masked_select", "equal", "_unique2", "unique_consecutive", "bincount"}
METADATA = {"view", "as_strided", "_reshape_alias", "unfold", "set_", "is_set_to", "view_as_real", "view_as_complex"}

memory = SimpleNamespace(live=0, peak=0, limit=math.inf)
synchronisations = []  # the file and line of each
kernels = []  # the name of each


class Module(_DummyBackendModule):
    """Becomes `torch.sim`."""

    def get_amp_supported_dtype(self):
        return [torch.bfloat16, torch.float16]

    def get_rng_state(self, device=None):
        return torch.get_rng_state()

    def set_rng_state(self, state, device=None):
        torch.set_rng_state(state)

    def mem_get_info(self, device=None):
        total = min(memory.limit, 10**12)
        return total - memory.live, total

    def memory_allocated(self, device=None):
        return memory.live

    memory_reserved = memory_allocated


def is_simulated(value):
    return isinstance(value, torch.Tensor) and value.device.type == "sim"


def note_synchronisation(*_):
    frame = sys._getframe()
    while frame.f_back and (frame.f_code.co_filename == __file__ or "/torch/" in frame.f_code.co_filename):
        frame = frame.f_back
    synchronisations.append(f"{frame.f_code.co_filename}:{frame.f_lineno}")


def free(size):
    memory.live -= size


def point_at(tensor, host_tensor):
    """Makes a simulated tensor a view of a CPU tensor, and counts its memory."""
    host_storage = host_tensor.untyped_storage()
    size = host_storage.nbytes()
    if memory.live + size > memory.limit:
        raise torch.OutOfMemoryError(f"sim out of memory. Tried to allocate {size} bytes")
    storage = torch._C._construct_storage_from_data_pointer(host_storage.data_ptr(), DEVICE, size)
    storage.host = host_storage
    memory.live += size
    memory.peak = max(memory.peak, memory.live)
    weakref.finalize(storage, free, size)
    layout = (host_tensor.storage_offset(), host_tensor.shape, host_tensor.stride())
    aten.set_.source_Storage_storage_offset.redispatch(CPU_KEY, tensor, storage, *layout)
    return tensor


def on_host(value):
    if isinstance(value, torch.device):
        return CPU
    if not is_simulated(value):
        return value
    tensor = torch.empty(0, dtype=value.dtype, device=CPU)
    if (storage := getattr(value.untyped_storage(), "host", None)) is not None:
        tensor.set_(storage, value.storage_offset(), value.shape, value.stride())
    return tensor


def check_devices(name, arguments, tensors):
    """Applies CUDA's rules: a CPU scalar may be read, and CPU indices may index the device."""
    if name == "copy_":
        if not is_simulated(arguments[0]):
            note_synchronisation()
        return
    indices = arguments[1] if name in INDEXING and is_simulated(arguments[0]) else []
    for tensor in tensors:
        if any(tensor is index for index in indices):
            if is_simulated(tensor) and tensor.dtype == torch.bool:
                note_synchronisation()
        elif not is_simulated(tensor) and (tensor.dim() or (tensor is arguments[0] and name.endswith("_"))):
            raise RuntimeError(f"Expected all tensors to be on the same device, but found sim:0 and cpu ({name})")
    if name in WAITING:
        note_synchronisation()


def kernel_for(operation, name):
    def run(*arguments, **options):
        tensors = [value for value in tree_leaves((arguments, options)) if isinstance(value, torch.Tensor)]
        check_devices(name, arguments, tensors)
        if not name.startswith("empty"):
            kernels.append(name)
        hosts = {id(tensor): on_host(tensor) for tensor in tensors}
        host_arguments, host_options = tree_map(
            lambda value: hosts[id(value)] if id(value) in hosts else on_host(value), (arguments, options)
        )
        # Python numbers arrive where the schema says Tensor, so the overload must be chosen again.
        declared = zip(operation._schema.arguments, arguments, strict=False)
        has_numbers = any(
            str(parameter.type) == "Tensor" and not torch.is_tensor(value) for parameter, value in declared
        )
        result = (operation.overloadpacket if has_numbers else operation)(*host_arguments, **host_options)

        given = {id(hosts[id(tensor)]): tensor for tensor in tensors}
        for tensor in filter(is_simulated, tensors):
            if tensor.shape != hosts[id(tensor)].shape:  # resized, as `out=` may be
                point_at(tensor, hosts[id(tensor)])

        def on_device(value):
            if not isinstance(value, torch.Tensor):
                return value
            if id(value) in given:
                return given[id(value)]
            return point_at(torch._C._acc.create_empty_tensor((0,), value.dtype), value)

        return tree_map(on_device, result)

    return run


def metadata_kernel_for(operation):
    return lambda *arguments, **options: operation.redispatch(CPU_KEY, *arguments, **options)


def register_kernels(library):
    has_kernel = torch._C._dispatch_has_kernel_for_dispatch_key
    for full_name in torch._C._dispatch_get_all_op_names():
        namespace, _, rest = full_name.partition("::")
        name, _, overload = rest.partition(".")
        if namespace != "aten" or name == "_fused_sdp_choice" or has_kernel(full_name, "CompositeImplicitAutograd"):
            continue
        # A GPU runs a `_foreach` operation as one kernel, where torch's fallback would loop.
        if not (has_kernel(full_name, "CPU") or name == "copy_" or name.startswith("_foreach")):
            continue
        operation = getattr(getattr(aten, name), overload or "default")
        kernel = metadata_kernel_for(operation) if name in METADATA else kernel_for(operation, name)
        library.impl(operation, kernel, "PrivateUse1")


def register_autocast(library, operation, dtype=None):
    def cast(value):
        if is_simulated(value) and value.is_floating_point():
            return value.to(dtype or torch.get_autocast_dtype("sim"))
        return value

    def run(*arguments, **options):
        arguments, options = tree_map(cast, (arguments, options))
        with torch.autocast("sim", enabled=False):
            return operation(*arguments, **options)

    library.impl(operation, run, "AutocastPrivateUse1")


_setup_privateuseone_for_python_backend("sim", Module())
DEVICE = torch.device("sim", 0)
torch.accelerator.synchronize = note_synchronisation
torch.accelerator.empty_cache = lambda: None
torch.Tensor.pin_memory = lambda tensor, device=None: tensor
torch.autograd.set_multithreading_enabled(False)

# Registrations last as long as their library does.
ATEN = torch.library.Library("aten", "IMPL")
FALLBACKS = torch.library.Library("_", "IMPL")
register_kernels(ATEN)
FALLBACKS.fallback(torch.library.fallthrough_kernel, "AutocastPrivateUse1")
# The part of CUDA's autocast lists that T5 meets.
for product in (aten.linear, aten.matmul, aten.scaled_dot_product_attention):
    register_autocast(ATEN, product.default)
register_autocast(ATEN, aten.pow.Tensor_Scalar, torch.float32)
