"""Loops over plain numbers. They start in Python, and are compiled once that would be repaid.

Both ways call the same C functions in the same order, so they give the same bits. Keep to
arithmetic, `math`'s logarithms, exponentials and roots, and the functions below.

Numba's cache watches only a `Loop`'s own file: touch it after editing a function that it calls.
"""

import ctypes
import functools
import threading
from collections.abc import Callable
from typing import Any, TypeVar

from scipy.special import cython_special

Function = TypeVar("Function", bound=Callable[..., Any])

_REPAID = 4000  # periods: about a second in Python
_unregistered: list[Callable[..., Any]] = []
_lock = threading.Lock()


def numba_kernel(**options: Any) -> Callable[[Function], Any]:
    """Numba's `njit`, with a cache wherever one can be written."""
    import numba

    def compiled(function: Function) -> Any:
        try:
            return numba.njit(cache=True, nogil=True, **options)(function)
        except RuntimeError:
            return numba.njit(nogil=True, **options)(function)

    return compiled


def in_loops(function: Function) -> Function:
    """Let a `Loop` call this function."""
    _unregistered.append(function)
    return function


def betainc(a: float, b: float, x: float) -> float:
    return cython_special.betainc(float(a), float(b), float(x))


def gammaln(x: float) -> float:
    return cython_special.gammaln(x)


def psi(x: float) -> float:
    return cython_special.psi(float(x))


@functools.cache
def _link_scipy() -> None:
    """By name and not by address, so that Numba can cache the code that calls them."""
    from llvmlite.binding import add_symbol
    from numba import extending, types

    signature_of = ctypes.PYFUNCTYPE(ctypes.c_char_p, ctypes.py_object)(
        ("PyCapsule_GetName", ctypes.pythonapi)
    )

    def linked(name: str, count: int) -> Any:
        wanted = f"double ({'double, ' * count}int __pyx_skip_dispatch)".encode()
        [key] = [
            key
            for key, capsule in cython_special.__pyx_capi__.items()
            if key.removeprefix("__pyx_fuse_").lstrip("0123456789") == name
            and signature_of(capsule) == wanted
        ]
        add_symbol(
            f"klcp_{name}", extending.get_cython_function_address(cython_special.__name__, key)
        )
        signature = types.float64(*[types.float64] * count, types.intc)
        return types.ExternalFunction(f"klcp_{name}", signature)

    c_betainc, c_gammaln, c_psi = linked("betainc", 3), linked("gammaln", 1), linked("psi", 1)
    extending.overload(betainc, strict=False)(lambda a, b, x: lambda a, b, x: c_betainc(a, b, x, 0))
    extending.overload(gammaln, strict=False)(lambda x: lambda x: c_gammaln(x, 0))
    extending.overload(psi, strict=False)(lambda x: lambda x: c_psi(x, 0))


class Loop:
    def __init__(self, function: Callable[..., Any]) -> None:
        self.plain, self._periods = function, 0

    @functools.cached_property
    def compiled(self) -> Callable[..., Any]:
        from numba.extending import register_jitable

        with _lock:
            try:
                _link_scipy()
                compiled = numba_kernel(error_model="numpy")(self.plain)
            except ValueError:  # another SciPy
                return self.plain
            while _unregistered:
                register_jitable(error_model="numpy")(_unregistered.pop())
        return compiled

    def over(self, periods: int) -> Callable[..., Any]:
        """The function to call for so many more periods."""
        self._periods += periods
        return self.compiled if self._periods > _REPAID else self.plain
