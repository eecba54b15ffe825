"""How glibc's allocator treats working buffers in the processes that dbs owns.

Left to itself, or with dask's setting, it hands them back to the system, and each faults anew.
"""

import ctypes
import os
import platform

_KEPT_BYTES, _LEAST_MAPPED_BYTES = 2**26, 2**23
_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD = -1, -3  # From malloc.h.

#: For the environment of a process that is yet to start.
MALLOC_SETTINGS = {
    "MALLOC_TRIM_THRESHOLD_": str(_KEPT_BYTES),
    "MALLOC_MMAP_THRESHOLD_": str(_LEAST_MAPPED_BYTES),
}


def keep_buffers() -> None:
    """The same for this process, unless its user has chosen. It cannot be undone."""
    if platform.libc_ver()[0] == "glibc" and not MALLOC_SETTINGS.keys() & os.environ.keys():
        libc = ctypes.CDLL(None)
        libc.mallopt(_M_TRIM_THRESHOLD, _KEPT_BYTES)
        libc.mallopt(_M_MMAP_THRESHOLD, _LEAST_MAPPED_BYTES)
