"""Compile kernels with numba, cached wherever a cache can be written."""

from collections.abc import Callable
from typing import Any

import numba


def compiled(**options: Any) -> Callable[[Callable[..., Any]], Any]:
    """``numba.njit``, without the GIL."""

    def decorate(function: Callable[..., Any]) -> Any:
        try:
            return numba.njit(cache=True, nogil=True, **options)(function)
        except RuntimeError:  # A read-only install with no writable home, as in containers.
            return numba.njit(nogil=True, **options)(function)

    return decorate


#: For the parts of a kernel. Python never calls them, so they are compiled without its wrappers.
compiled_part = numba.njit(  # type: ignore[call-overload]
    fastmath=True, error_model="numpy", no_cpython_wrapper=True, no_cfunc_wrapper=True
)
