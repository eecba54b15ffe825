"""Keep Python's cycle collector from running while h5py waits for the network.

h5py holds one lock for the whole process as it reads. If the collector then ran in fsspec's I/O
thread and met an old h5py object, it would wait for that lock, and the read for it, for ever.
"""

import gc
import threading
from collections.abc import Iterator
from contextlib import contextmanager

_lock = threading.Lock()
#: An entry per block that is running: whether the collector was on before the first of them.
_blocks: list[bool] = []


@contextmanager
def collector_paused() -> Iterator[None]:
    """Of blocks that overlap in several threads, the last leaves the collector as it was found."""
    with _lock:
        _blocks.append(_blocks[0] if _blocks else gc.isenabled())
        gc.disable()
    try:
        yield
    finally:
        with _lock:
            if _blocks.pop() and not _blocks:
                gc.enable()
