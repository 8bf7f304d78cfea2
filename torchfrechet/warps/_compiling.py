"""How every numba kernel of the project is compiled. Importing this does not load numba."""

from collections.abc import Callable
from functools import cache, cached_property, partial, update_wrapper
from types import FunctionType
from typing import Any, TypeVar

from numpy.typing import NDArray

Floats = NDArray[Any]
_Function = TypeVar("_Function", bound=Callable[..., Any])

_REORDER = {"reassoc", "contract", "nsz"}
"""The freedoms that a portable helper gives the compiler. NaN and infinities keep their meaning."""

_OPTIONS: dict[str, Any] = {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True}

_BORROWING = {"_nrt": False}
"""Code that makes no array does without the runtime. Its inner loops then count no references."""

_PORTABLE: dict[Callable[..., Any], dict[str, Any]] = {}


class Kernel:
    """A function that numba compiles at its first call. It releases the GIL, and divides by zero as NumPy does.

    The machine code is kept on disk, where a damaged, stale or unwritable entry costs only a compilation. Under
    `NUMBA_DISABLE_JIT=1` the function runs as plain Python: where that is too slow, ask `kernels_enabled` first.
    """

    __wrapped__: Callable[..., Any]

    def __init__(self, function: Callable[..., Any], **options: Any) -> None:
        self._function, self._options = function, options
        update_wrapper(self, function)

    def __call__(self, *arguments: Any) -> Any:
        return self._dispatcher(*arguments)

    def is_ready(self) -> bool:
        """False if a call is sure to wait for the compiler."""
        return not kernels_enabled() or bool(self._dispatcher.signatures) or self._store.holds_code()

    @cached_property
    def _store(self) -> Any:
        from ._code_store import CodeStore

        return CodeStore(self._function)

    @cached_property
    def _dispatcher(self) -> Any:
        import numba

        if not kernels_enabled():
            return self._function
        dispatcher: Any = numba.njit(**_OPTIONS | self._options)(linked(self._function, _for_cpu))
        dispatcher._cache = self._store  # numba has no public way to replace its cache
        return dispatcher


def kernel(function: Callable[..., Any] | None = None, *, fastmath: bool = True) -> Any:
    """Make `function` a `Kernel`. Use `@kernel(fastmath=False)` where NaN, infinities or the order of sums matter.

    Python calls a kernel, and another kernel cannot: what kernels share is an `inlined` function.
    """
    return partial(Kernel, fastmath=fastmath) if function is None else Kernel(function, fastmath=fastmath)


def inlined(function: Callable[..., Any]) -> Any:
    """Make `function` a helper of kernels. This loads numba, so it belongs in a module that is imported late.

    A helper borrows its arrays and cannot make any: without the runtime (_nrt) inner loops count no references.
    """
    import numba

    options: dict[str, Any] = {"error_model": "numpy", "forceinline": True, "_nrt": False, "no_cpython_wrapper": True}
    return numba.njit(**options)(function)


def portable_kernel(function: Callable[..., Any]) -> Kernel:
    """Make `function` a `Kernel` that can run on CUDA too: see `_devices.py`."""
    return Kernel(function, **_BORROWING, fastmath=_REORDER)


def portable(function: _Function) -> _Function:
    """Let kernels for the CPU and for CUDA call `function`, which stays plain Python for everyone else.

    It borrows its arrays and cannot make any. Importing it does not load numba.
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
