"""Open files with rasterio: on any file system, quietly, and writing nothing beside them."""

import re
import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext, suppress
from typing import Any

import rasterio
from rasterio.errors import NotGeoreferencedWarning, RasterioIOError
from rasterio.windows import Window

from dbs.io.storage.gdal_bridge import Bridge
from dbs.io.storage.location import Location


@contextmanager
def quietly() -> Iterator[None]:
    """Without rasterio's warning about a missing grid, which is no fault here."""
    # catch_warnings would put back a list that other threads have changed since. So each thread
    # adds a filter that equals no other, and takes out just that.
    any_message = re.compile(f"(?#dbs {threading.get_ident()})")
    own = ("ignore", any_message, NotGeoreferencedWarning, None, 0)
    filters: Any = warnings.filters
    filters.insert(0, own)
    try:
        yield
    finally:
        # Meanwhile another thread's catch_warnings may have put a copy in its place.
        current: Any = warnings.filters
        for each in [filters] if current is filters else [filters, current]:
            with suppress(ValueError):
                each.remove(own)


@contextmanager
def open_dataset(location: Location, *, has_grid: bool = False, **settings: Any) -> Iterator[Any]:
    """`has_grid` leaves the warning filters alone; `settings` are GDAL's configuration options."""
    bridge = None if location.is_local else Bridge(location)
    with (
        bridge.serving() if bridge else nullcontext(),
        rasterio.Env(CPL_VSIL_GZIP_WRITE_PROPERTIES=False, **settings),
    ):
        try:
            with nullcontext() if has_grid else quietly():
                dataset = rasterio.open(bridge.path if bridge else location.path, opener=bridge)
        except RasterioIOError:
            if not (bridge.has(bridge.path) if bridge else location.exists()):
                raise FileNotFoundError(str(location)) from None
            raise
        with dataset:
            yield dataset


def window_of(rows: range, columns: range) -> Window:
    return Window(columns.start, rows.start, len(columns), len(rows))
