"""How every numba kernel of the project is compiled. Importing this does not load numba."""

import hashlib
import sys
from collections.abc import Callable
from contextlib import suppress
from functools import cache, cached_property, partial, update_wrapper
from pathlib import Path
from types import FunctionType, ModuleType
from typing import Any, TypeVar

from numpy.typing import NDArray

Floats = NDArray[Any]
_Function = TypeVar("_Function", bound=Callable[..., Any])

_REORDER = {"reassoc", "contract", "nsz"}
"""The fast-math flags of portable code. They allow sums to be reordered, but keep NaN and infinities meaningful."""

_OPTIONS: dict[str, Any] = {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True}

_BORROWING = {"_nrt": False}
"""Code that allocates no array can do without numba's runtime, which spares its inner loops the reference counts."""

_PORTABLE: dict[Callable[..., Any], dict[str, Any]] = {}


class Kernel:
    """A function that numba compiles at its first call. It releases the GIL, and divides by zero as NumPy does.

    numba's `cache=True` keeps the machine code on disk. That cache misses edits outside the kernel's own file, so the
    name under which the code is stored includes a hash of all its sources. It also runs damaged code unchecked, so a
    checksum is kept beside its files. A stale, damaged or unwritable cache thus costs only a compilation.

    Under `NUMBA_DISABLE_JIT=1` the function runs as plain Python: where that is too slow, ask `kernels_enabled` first.
    """

    __wrapped__: Callable[..., Any]

    def __init__(self, function: Callable[..., Any], **options: Any) -> None:
        self._function, self._options = function, _OPTIONS | options
        self._signatures = 0
        self._checksum_file: Path | None = None
        update_wrapper(self, function)

    def __call__(self, *arguments: Any) -> Any:
        dispatcher = self._dispatcher
        try:
            result = dispatcher(*arguments)
        except OSError:  # numba has compiled the code, and then failed to store it
            return dispatcher(*arguments)
        if self._checksum_file and self._signatures != len(dispatcher.signatures):
            self._signatures = len(dispatcher.signatures)
            with suppress(OSError):
                if dispatcher.stats.cache_misses:
                    self._checksum_file.write_bytes(_digest(self._stored_files()))
        return result

    def is_ready(self) -> bool:
        """False if a call is sure to wait for the compiler."""
        return not kernels_enabled() or bool(self._dispatcher.signatures or self._stored_files())

    @cached_property
    def _dispatcher(self) -> Any:
        import numba

        if not kernels_enabled():
            return self._function
        function = linked(self._function, _for_cpu)
        try:
            function.__qualname__ += "_" + _fingerprint(self._function)
            dispatcher: Any = numba.njit(cache=True, **self._options)(function)
            self._checksum_file = Path(dispatcher.stats.cache_path, f"{function.__qualname__}.sha256")
            if not self._checksum_file.exists() or self._checksum_file.read_bytes() != _digest(self._stored_files()):
                for path in self._stored_files():
                    path.unlink(missing_ok=True)
        except (RuntimeError, OSError):  # there is no writable folder, or no source file
            self._checksum_file = None
            return numba.njit(**self._options)(function)
        return dispatcher

    def _stored_files(self) -> list[Path]:
        """numba's index of this kernel, and its code for each signature."""
        path = self._checksum_file
        return sorted(path.parent.glob(f"*.{path.stem}-*.nb[ic]")) if path else []


def _digest(paths: list[Path]) -> bytes:
    return hashlib.sha256(b"".join(path.read_bytes() for path in paths)).digest()


def _fingerprint(function: Callable[..., Any]) -> str:
    """A hash of what may be compiled into `function`: its module, and those of the project that it imports from."""
    packages = {name.partition(".")[0] for name in (function.__module__, __name__)}
    modules, constants = [function.__module__], []
    for module in modules:  # the list grows as imports are found
        for _, value in sorted(vars(sys.modules[module]).items()):
            origin = value.__name__ if isinstance(value, ModuleType) else getattr(value, "__module__", None)
            if isinstance(origin, str) and origin.partition(".")[0] in packages and origin not in modules:
                modules.append(origin)
            elif isinstance(value, int | float):
                constants.append(value)  # an imported number does not tell which module it comes from
    sources = _digest([Path(getattr(sys.modules[module], "__file__", None) or "") for module in modules])
    return hashlib.sha256(sources + repr(constants).encode()).hexdigest()[:16]


def kernel(function: Callable[..., Any] | None = None, *, fastmath: bool = True) -> Any:
    """Make `function` a `Kernel`. Use `@kernel(fastmath=False)` where NaN, infinities or the order of sums matter.

    Only Python can call a kernel. Code that several kernels share goes into a `portable` or `inlined` helper.
    """
    return partial(Kernel, fastmath=fastmath) if function is None else Kernel(function, fastmath=fastmath)


def inlined(function: Callable[..., Any]) -> Any:
    """Make `function` a helper of kernels. This loads numba, so it belongs in a module that is imported late.

    The helper cannot allocate arrays, since it is compiled without numba's runtime.
    """
    import numba

    options: dict[str, Any] = {"error_model": "numpy", "forceinline": True, "_nrt": False, "no_cpython_wrapper": True}
    return numba.njit(**options)(function)


def portable_kernel(function: Callable[..., Any]) -> Kernel:
    """Make `function` a `Kernel` that can run on CUDA too: see `_devices.py`."""
    return Kernel(function, **_BORROWING, fastmath=_REORDER)


def portable(function: _Function) -> _Function:
    """Let kernels for the CPU and for CUDA call `function`, which stays plain Python for everyone else.

    The function cannot allocate arrays. This decorator does not load numba.
    """
    _PORTABLE[function] = {"fastmath": _REORDER}
    return function


def portable_inline(function: _Function) -> _Function:
    """`portable`, for a few lines within an inner loop. Its sums keep their order, so equal inputs give equal bits."""
    _PORTABLE[function] = {"fastmath": {"contract"}, "forceinline": True}
    return function


def linked(function: Callable[..., Any], compiled: Callable[[Any], Any]) -> Callable[..., Any]:
    """A copy of `function` that calls `compiled(helper)` in place of each portable helper."""
    names = function.__globals__
    used = {name: names.get(name) for name in function.__code__.co_names}
    helpers = {name: compiled(one) for name, one in used.items() if isinstance(one, FunctionType) and one in _PORTABLE}
    return FunctionType(function.__code__, names | helpers)


@cache
def _for_cpu(helper: Callable[..., Any]) -> Any:
    import numba

    options: dict[str, Any] = _OPTIONS | _BORROWING | _PORTABLE[helper] | {"no_cpython_wrapper": True}
    return numba.njit(**options)(linked(helper, _for_cpu))


def kernels_enabled() -> bool:
    """False under `NUMBA_DISABLE_JIT=1`, when callers should take their torch path."""
    import numba

    return not numba.config.DISABLE_JIT  # type: ignore[attr-defined]
