"""Open files with rasterio: on any file system, quietly, and writing nothing beside them."""

import io
import posixpath
import threading
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from typing import Any, TypeVar

import rasterio
from rasterio.abc import FileContainer
from rasterio.errors import NotGeoreferencedWarning, RasterioIOError
from rasterio.windows import Window

from dbs.errors import ignoring
from dbs.storage.location import Location
from dbs.storage.remote import RemoteFile, StoreError

T = TypeVar("T")

# rasterio's bridge crashes when threads use it at the same time, so they take turns; a thread
# gives up its turn while it waits for the network.
_TURN = threading.RLock()


def quietly() -> AbstractContextManager[None]:
    """Without rasterio's warning about a missing grid, which is no fault here."""
    return ignoring(NotGeoreferencedWarning)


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


class Bridge(FileContainer):
    """Serves GDAL the files around a remote location, under paths that hold no secrets.

    No exception may reach GDAL, as that can abort the process.
    """

    def __init__(self, location: Location) -> None:
        link = location.in_archive
        self.path = "/" + (link.member if link else str(location).partition("://")[2]).lstrip("/")
        self._location = location
        self._details: dict[str, dict[str, Any] | None] = {}
        self._failure: BaseException | None = None
        # GDAL may hold a lock of its own while it opens a VRT's parts, which would deadlock.
        self._shares_turn = location.suffix != ".vrt"

    @contextmanager
    def serving(self) -> Iterator[None]:
        """Raises what was kept from GDAL, which may have gone on without a block or a sidecar."""
        with _TURN:
            try:
                yield
            except Exception:
                if self._failure is None:
                    raise
        if self._failure is not None:
            raise self._failure

    def open(self, path: str, mode: str = "rb", **options: Any) -> io.RawIOBase:
        """Only ever for reading. GDAL asks for a TIFF's pages in a mode of its own, "rDOC"."""
        if not self.isfile(path):
            raise FileNotFoundError(path)
        file = self._locate(path)

        def fetch(start: int, end: int) -> bytes:
            return self._ask(lambda: file.read_range(start, end), b"")

        return RemoteFile(fetch, self.size(path))

    def has(self, path: str) -> bool:
        return self._describe(path) is not None

    def isfile(self, path: str) -> bool:
        return (self._describe(path) or {}).get("type") == "file"

    def isdir(self, path: str) -> bool:
        return (self._describe(path) or {}).get("type") == "directory"

    def size(self, path: str) -> int:
        if (details := self._describe(path)) is None:
            raise FileNotFoundError(path)
        return int(details.get("size") or 0)

    def ls(self, path: str) -> list[str]:
        names: list[str] = self._ask(lambda: _names_in(self._locate(path)), [])
        if not names:
            raise FileNotFoundError(path)  # GDAL then asks for each sidecar by name.
        return names

    def mtime(self, path: str) -> int:
        return 0

    def rm(self, path: str) -> None:
        raise PermissionError(path)

    def _describe(self, path: str) -> dict[str, Any] | None:
        # rasterio tries every opener on a relative path of its own, which is not ours to request.
        if path.startswith("/") and path not in self._details:
            self._details[path] = self._ask(self._locate(path).visible_details, None)
        return self._details.get(path)

    def _locate(self, path: str) -> Location:
        if path == self.path:
            return self._location
        location = self._location.parent
        for step in posixpath.relpath(path, posixpath.dirname(self.path)).split("/"):
            if step != ".":
                location = location.parent if step == ".." else location.child(step)
        return location

    def _ask(self, request: Callable[[], T], otherwise: T) -> T:
        if self._failure is not None:
            return otherwise
        if self._shares_turn:
            _TURN.release()
        try:
            return request()
        except BaseException as error:  # Even Ctrl-C must wait until GDAL has returned.
            self._failure = error
            return otherwise
        finally:
            if self._shares_turn:
                _TURN.acquire()


def _names_in(folder: Location) -> list[str]:
    try:
        return [child.name for child in folder.children()]
    except StoreError:
        raise
    except Exception:  # Many stores serve files, and refuse to list them.
        return []
