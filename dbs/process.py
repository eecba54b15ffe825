"""Settings for the processes that dbs owns, made before any library is imported.

Left to itself, or with dask's setting, glibc's allocator hands working buffers back to the system,
and each then faults anew.
"""

import ctypes
import gc
import os
import platform
import signal
import sys
from argparse import Namespace

_KEPT_BYTES, _LEAST_MAPPED_BYTES = 2**26, 2**23
_M_TRIM_THRESHOLD, _M_MMAP_MAX, _M_ARENA_MAX = -1, -4, -8  # From malloc.h.

#: For the environment of a process that is yet to start.
MALLOC_SETTINGS = {
    "MALLOC_TRIM_THRESHOLD_": str(_KEPT_BYTES),
    "MALLOC_MMAP_THRESHOLD_": str(_LEAST_MAPPED_BYTES),
}


_OBJECTS_BETWEEN_COLLECTIONS = 100_000
_START_METHOD = "DASK_DISTRIBUTED__WORKER__MULTIPROCESSING_METHOD"
_THREAD_COUNTS = ("OMP_NUM_THREADS", "MKL_NUM_THREADS", "OPENBLAS_NUM_THREADS")


def keep_buffers() -> None:
    """Reuse even tiles' buffers in this process, unless its user has chosen. It cannot be undone.

    Only the main arena can hold buffers that large. A worker cannot do the same, as it is judged
    by the memory that it holds.
    """
    if platform.libc_ver()[0] == "glibc" and not MALLOC_SETTINGS.keys() & os.environ.keys():
        libc = ctypes.CDLL(None)
        libc.mallopt(_M_TRIM_THRESHOLD, 4 * _KEPT_BYTES)
        libc.mallopt(_M_MMAP_MAX, 0)
        libc.mallopt(_M_ARENA_MAX, 1)


def prepare_process(arguments: Namespace) -> None:
    # Walking the libraries' objects again and again would add a second to every command.
    gc.set_threshold(_OBJECTS_BETWEEN_COLLECTIONS)
    if arguments.command in ("select", "apply", "decompose", "demo"):
        # Tasks are the parallelism. BLAS would start a thread per core, and let each spin.
        os.environ.update(dict.fromkeys(_THREAD_COUNTS, "1"))
        keep_buffers()
    wants_workers = arguments.command == "demo" or any(
        getattr(arguments, flag, None) for flag in ("workers", "memory_limit")
    )
    # Elsewhere, forking is missing or unsafe.
    if wants_workers and sys.platform == "linux" and _START_METHOD not in os.environ:
        _start_fork_server()


def _start_fork_server() -> None:
    """One process imports the libraries while this one does, and each worker is a fork of it."""
    from multiprocessing import forkserver

    original = dict(os.environ)
    os.environ.update(
        dict.fromkeys(_THREAD_COUNTS, "1"),
        # It must import what this process would, and nothing from the working folder.
        PYTHONPATH=os.pathsep.join(sys.path),
        PYTHONSAFEPATH="1",
    )
    os.environ.update({k: v for k, v in MALLOC_SETTINGS.items() if k not in original})
    # Inherited, so that Ctrl-C during its imports prints no traceback.
    handler = signal.signal(signal.SIGINT, signal.SIG_IGN)
    try:
        forkserver.set_forkserver_preload(["dbs.cli.worker_imports"])
        forkserver.ensure_running()
    except OSError:
        return  # Its socket's path may be too long, say. Each worker then starts afresh.
    finally:
        signal.signal(signal.SIGINT, handler)
        os.environ.clear()
        os.environ.update(original)
    os.environ[_START_METHOD] = "forkserver"
