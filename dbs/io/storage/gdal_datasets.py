"""Open files with rasterio: on any file system, quietly, and writing nothing beside them."""

import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from typing import Any

import rasterio
from rasterio.errors import NotGeoreferencedWarning, RasterioIOError
from rasterio.windows import Window

from dbs.io.storage.location import Location

# Warning filters belong to the whole process, so threads must take turns to change them.
_FILTERS = threading.RLock()
# rasterio's bridge to Python file objects crashes when threads use it at the same time.
_BRIDGE = threading.RLock()


@contextmanager
def quietly() -> Iterator[None]:
    """Without rasterio's warning about a missing grid, which is no fault here."""
    with _FILTERS, warnings.catch_warnings(action="ignore", category=NotGeoreferencedWarning):
        yield


@contextmanager
def open_dataset(location: Location, *, has_grid: bool = False, **settings: Any) -> Iterator[Any]:
    """`has_grid` lets threads open side by side; `settings` are GDAL's configuration options."""
    opener = None if location.is_local else location.filesystem
    with (
        nullcontext() if location.is_local else _BRIDGE,
        rasterio.Env(CPL_VSIL_GZIP_WRITE_PROPERTIES=False, **settings),
    ):
        try:
            with nullcontext() if has_grid else quietly():
                dataset = rasterio.open(location.path, opener=opener)
        except RasterioIOError:
            if not location.exists():
                raise FileNotFoundError(str(location)) from None
            raise
        with dataset:
            yield dataset


def window_of(rows: range, columns: range) -> Window:
    return Window(columns.start, rows.start, len(columns), len(rows))
