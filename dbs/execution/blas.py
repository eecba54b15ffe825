"""One BLAS thread while dbs works: tasks are the parallelism, and more would only compete."""

import threading
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

from threadpoolctl import ThreadpoolController

# The limit is the whole process's, so of calls that overlap only the last may lift it.
_lock = threading.Lock()
_holders: set[str] = set()
_original_threads: dict[str, tuple[Any, int]] = {}


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """Limit this process within the block, which other threads may enter and leave at will."""
    holder, libraries = uuid.uuid4().hex, ThreadpoolController()
    per_thread = [each.filepath for each in libraries.lib_controllers if _is_per_thread(each)]
    try:
        _hold(holder, libraries)
        with libraries.select(filepath=per_thread).limit(limits=1):
            yield
    finally:
        _release(holder, libraries)


@contextmanager
def one_blas_thread_on_workers(client: Any) -> Iterator[None]:
    """A nanny limits its worker for good; a worker without one has no limit."""
    holder = uuid.uuid4().hex
    try:
        client.run(_hold, holder, on_error="ignore")
        yield
    finally:
        # The cluster may be the very thing that failed.
        with suppress(OSError, RuntimeError):
            if client.status == "running":
                client.run(_release, holder, on_error="ignore")


def _is_per_thread(library: Any) -> bool:
    layer = getattr(library, "threading_layer", None)
    return library.internal_api == "mkl" or "openmp" in (library.user_api, layer)


def _hold(holder: str, libraries: ThreadpoolController | None = None) -> None:
    libraries = libraries or ThreadpoolController()
    with _changing(libraries):
        _holders.add(holder)
        for library in libraries.lib_controllers:
            if not _is_per_thread(library):
                _original_threads.setdefault(library.filepath, (library, library.num_threads))
                library.set_num_threads(1)


def _release(holder: str, libraries: ThreadpoolController | None = None) -> None:
    with _changing(libraries or ThreadpoolController()):
        _holders.discard(holder)
        while _original_threads and not _holders:
            _, (library, threads) = _original_threads.popitem()
            library.set_num_threads(threads)


@contextmanager
def _changing(libraries: ThreadpoolController) -> Iterator[None]:
    # Once a thread has set OpenBLAS, threadpoolctl ignores all others until that thread leaves
    # a limit; so leave one, on no library.
    with _lock, libraries.select(filepath=[]).limit(limits=1):
        yield
