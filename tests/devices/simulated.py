"""A second device for machines that have none: it computes on the CPU, and refuses what a GPU would refuse.

`pytest --device simulated` installs it. torch cannot unregister a device, so that run needs its own process.
"""

from contextlib import nullcontext

import torch
from torch.utils import backend_registration

NAME = "simulated"
aten = torch.ops.aten
INDEXING = {aten.index, aten.index_put, aten.index_put_, aten._index_put_impl_}
# A lazy conjugate or negation would be a flag on the values, which their wrapper would lack
EAGER = {aten._conj.default: aten._conj_physical.default, aten._neg_view.default: aten.neg.default}


class Simulated(torch.Tensor):
    """A tensor that claims to be on the device, and keeps its values in the CPU tensor `held`."""

    __torch_function__ = torch._C._disabled_torch_function_impl

    def __new__(cls, held):
        layout = {"strides": held.stride(), "storage_offset": held.storage_offset(), "dtype": held.dtype}
        is_inference = held.is_inference()  # a view of an ordinary tensor stays ordinary in inference mode
        with nullcontext() if is_inference == torch.is_inference_mode_enabled() else torch.inference_mode(is_inference):
            self = cls._make_wrapper_subclass(cls, held.shape, device=f"{NAME}:0", **layout)
        self.held = held
        return self

    def __repr__(self):
        return f"Simulated({self.held})"

    def __format__(self, spec):
        return format(self.held, spec)

    def __deepcopy__(self, memo):
        return self.detach().clone().requires_grad_(self.requires_grad)

    def tolist(self):
        return self.held.tolist()

    def numpy(self, *, force=False):
        if not force:
            raise TypeError("can't convert a tensor on the simulated device to numpy")
        return self.held.numpy(force=True)

    @classmethod
    def __torch_dispatch__(cls, operator, types, args=(), kwargs=None):
        kwargs = kwargs or {}
        if operator.namespace != "aten":  # ours get the device's tensors, and must take them to the host themselves
            return operator._op_dk(torch._C.DispatchKey.CompositeExplicitAutograd, *args, **kwargs)
        if (parts := operator.decompose(*args, **kwargs)) is not NotImplemented:
            return parts  # only for inference tensors, since autograd takes such operators apart for the others
        given = []

        def unwrapped(tensor):
            given.append(tensor)
            return getattr(tensor, "held", tensor)

        values, options = mapped(unwrapped, args), {name: mapped(unwrapped, one) for name, one in kwargs.items()}
        check_devices(operator, given, args, kwargs)
        stays = kwargs.get("device") is None or kwargs["device"].type == NAME
        if stays and "device" in kwargs:
            options["device"] = "cpu"
        result = EAGER.get(operator, operator)(*values, **options)
        if operator._schema.is_mutable:
            inputs = {id(getattr(tensor, "held", tensor)): tensor for tensor in given}
            return mapped(lambda held: follow_layout(inputs[id(held)]) if id(held) in inputs else cls(held), result)
        return mapped(cls, result) if stays else result


def mapped(function, value):
    """`value` with `function` applied to each tensor in it. torch's `tree_map` would triple these tests' time."""
    if isinstance(value, list | tuple):
        return type(value)([mapped(function, part) for part in value])
    return function(value) if isinstance(value, torch.Tensor) else value


def check_devices(operator, tensors, args, kwargs):
    """Only copies, indices and single numbers may come from the CPU."""
    if kwargs.get("generator") is not None:
        raise RuntimeError(f"{operator} on the simulated device got a CPU generator")
    on_cpu = [tensor for tensor in tensors if not isinstance(tensor, Simulated)]
    if not on_cpu or operator is aten.copy_.default:
        return
    indices = args[1] if operator.overloadpacket in INDEXING else []
    written = kwargs.get("out", args[0]) if operator._schema.is_mutable else None
    if any(one is written or (one.ndim and not any(one is index for index in indices)) for one in on_cpu):
        raise RuntimeError(f"{operator} expected all tensors on one device, but got the simulated one and the CPU")


def follow_layout(tensor):
    """Give a wrapper the shape that an in-place operator has given to its values."""
    held = getattr(tensor, "held", tensor)
    if (held.shape, held.stride()) != (tensor.shape, tensor.stride()):
        tensor.data = Simulated(held)
    return tensor


def allocate(operator):
    return lambda *args, **kwargs: Simulated(operator(*args, **kwargs | {"device": "cpu"}))


def copy_from(source, target, non_blocking=False):
    """`torch.tensor(..., device=)` arrives here, since it bypasses `__torch_dispatch__`."""
    getattr(target, "held", target).copy_(getattr(source, "held", source))
    return target


def install():
    class Backend(backend_registration._DummyBackendModule):
        get_rng_state = staticmethod(lambda *_: torch.get_rng_state())
        set_rng_state = staticmethod(lambda state, *_: torch.set_rng_state(state))
        get_amp_supported_dtype = staticmethod(lambda: [torch.float16, torch.bfloat16])
        device = staticmethod(nullcontext)
        kernels = torch.library.Library("aten", "IMPL", "PrivateUse1")  # they last as long as this object

    backend_registration._setup_privateuseone_for_python_backend(NAME, Backend())
    Backend.kernels.impl("empty.memory_format", allocate(aten.empty.memory_format))
    Backend.kernels.impl("empty_strided", allocate(aten.empty_strided.default))
    Backend.kernels.impl("triu_indices", allocate(aten.triu_indices.default))
    Backend.kernels.impl("_copy_from", copy_from)
    torch.autograd.set_multithreading_enabled(False)  # the backward pass stays on the caller's thread
