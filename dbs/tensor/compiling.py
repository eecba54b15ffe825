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
