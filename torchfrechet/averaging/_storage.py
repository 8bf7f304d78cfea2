"""An alignment's fields as a file, whatever they are: tensors become arrays, and the rest goes into the header."""

import inspect
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
import torch
from torch import Tensor

from .. import warps
from .._archive import read_archive, write_archive
from .._version import VERSION
from ..warps import Warp, check_warp

_Result = TypeVar("_Result")

KIND, FORMAT_VERSION = "torchfrechet alignment", 2
"""A new field needs a new version, so that older code says what to do rather than call the file damaged."""

_SINCE_VERSION_2 = ("lengths", "padded_length")
"""A result without these is still written in version 1, which older releases read."""

_FAMILIES = {name: family for name in warps.__all__ if not inspect.isabstract(family := getattr(warps, name))}


def save_fields(path: Path, fields: dict[str, Any]) -> None:
    arrays: dict[str, np.ndarray] = {}
    version = 1 if all(fields[name] is None for name in _SINCE_VERSION_2) else FORMAT_VERSION
    fields = {name: value for name, value in fields.items() if version > 1 or name not in _SINCE_VERSION_2}
    header = {"torchfrechet_version": VERSION, "fields": {name: _encode(name, fields[name], arrays) for name in fields}}
    write_archive(path.expanduser(), KIND, version, header, arrays)


def load_alignment(build: Callable[..., _Result], path: Path, warp: Warp | None, device: torch.device) -> _Result:
    if warp is not None:
        check_warp(warp)
    header, arrays = read_archive(path.expanduser(), KIND, FORMAT_VERSION)
    try:
        fields = {name: _decode(value, arrays) for name, value in header["fields"].items()}
        inspect.signature(build).bind(**fields)
        stored, n_params = fields["warp"], fields["theta"].shape[1]
    except (AttributeError, LookupError, TypeError, ValueError) as error:
        raise ValueError(f"{path}: the file is damaged ({error!r})") from error
    fields["warp"] = stored if warp is None else warp
    if not isinstance(fields["warp"], Warp):
        raise ValueError(f"{path}: its warp, a {stored}, is not one of the library's: pass yours as warp=")
    if fields["warp"].n_params != n_params:
        raise ValueError(f"{path}: its theta has {n_params} parameters, and the warp {fields['warp'].n_params}")
    return build(**{name: value.to(device) if isinstance(value, Tensor) else value for name, value in fields.items()})


def _encode(name: str, value: Any, arrays: dict[str, np.ndarray]) -> Any:
    """`value` as JSON, in which every object stands for something that JSON lacks."""
    if isinstance(value, Tensor):
        tensor = value.detach().cpu()
        arrays[name] = (tensor.float() if tensor.dtype == torch.bfloat16 else tensor).numpy()  # NumPy has no bfloat16
        return {"array": name, "bfloat16": tensor.dtype == torch.bfloat16}
    if isinstance(value, Warp):
        family = type(value).__name__
        if _FAMILIES.get(family) is not type(value):
            return {"foreign_warp": family}
        # An option is left out at its default, so that a release from before that option still reads the file
        parameters = inspect.signature(type(value)).parameters
        options = [key for key, parameter in parameters.items() if getattr(value, key) != parameter.default]
        return {"warp": family, "options": {key: _encode(name, getattr(value, key), arrays) for key in options}}
    if isinstance(value, list | tuple):
        items = [_encode(f"{name}.{place}", item, arrays) for place, item in enumerate(value)]
        return items if isinstance(value, list) else {"tuple": items}
    value = value.item() if isinstance(value, np.number | np.bool_) else value
    if value is None or isinstance(value, str | int | float):
        return value
    raise TypeError(f"{name.partition('.')[0]} can be saved only as numbers, strings or tuples of them, got {value!r}")


def _decode(value: Any, arrays: dict[str, np.ndarray]) -> Any:
    match value:
        case {"array": name, "bfloat16": narrow}:
            array = arrays[name]
            tensor = torch.from_numpy(array.astype(array.dtype.newbyteorder("="), copy=False))
            return tensor.bfloat16() if narrow else tensor
        case {"warp": family, "options": options}:
            return _FAMILIES[family](**options)
        case {"foreign_warp": family}:
            return family
        case {"tuple": items}:
            return tuple(_decode(items, arrays))
        case list():
            return [_decode(item, arrays) for item in value]
    return value
