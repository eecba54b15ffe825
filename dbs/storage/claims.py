"""One run at a time in a folder, on a disk or in an object store.

Each run leaves a claim of its own and then looks for others, which needs no atomic operation. A
claim from this machine lasts as long as its process. One from elsewhere is rewritten every few
seconds, and is dead if that has stopped; so no two clocks are ever compared.
"""

import hashlib
import logging
import os
import re
import socket
import threading
import time
import uuid
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path

import psutil

from dbs.errors import DbsError, InputError
from dbs.storage.location import Location
from dbs.storage.publish import PROCESS_TOKEN, put_object, remove_drafts

_SECONDS_BETWEEN_BEATS, _BEATS_TO_WAIT = 5.0, 8
_SECONDS_TO_LEAVE = 1.0
_NAME = re.compile(
    r"\.dbs-running-(?P<machine>\w+)-(?P<process>\d+)-(?P<started>\d+)-(?P<token>\w+)-\w+"
)

_log = logging.getLogger("dbs")


class Claim:
    def __init__(self, folder: Location) -> None:
        process = psutil.Process()
        parts = _machine(), process.pid, int(process.create_time()), PROCESS_TOKEN
        self.file = folder.child("-".join([".dbs-running", *map(str, parts), uuid.uuid4().hex[:6]]))
        #: Called every few seconds, on another thread.
        self.on_beat: Callable[[], None] = lambda: None
        self._is_lost = False

    def check(self) -> None:
        if self._is_lost:
            raise DbsError(f"Another run took over {self.file.parent} while this one was held up.")

    def renew(self) -> None:
        holder = f"process {os.getpid()} on {socket.gethostname()}"
        put_object(self.file, f"{holder}\n{uuid.uuid4().hex}\n".encode())

    def beat_until(self, stop: threading.Event) -> None:
        while not (stop.wait(_SECONDS_BETWEEN_BEATS) or self._is_lost):
            with suppress(DbsError, OSError):  # The next beat tries again.
                self._is_lost = not self.file.exists()
                self.check()
                self.renew()
                self.on_beat()


@contextmanager
def claim(folder: Location, other_folders: Sequence[Location] = ()) -> Iterator[Claim]:
    """Hold `folder`, and clear it and the others of the drafts of any run that was killed."""
    own, stop = Claim(folder), threading.Event()
    beating = threading.Thread(target=own.beat_until, args=(stop,), daemon=True)
    try:
        own.renew()
        beating.start()  # Before any wait for a silent claim, in which this one must not seem dead.
        _outlast_rivals(own.file, other_folders)
        yield own
    finally:
        stop.set()
        if beating.is_alive():
            beating.join()
        _remove(own.file)


def _outlast_rivals(own: Location, other_folders: Sequence[Location]) -> None:
    folder = own.parent
    for rival in folder.children(hidden=True):
        if rival == own or not (name := _NAME.fullmatch(rival.name)):
            continue
        is_here = name["machine"] == _machine()
        if _runs_here(name) if is_here else _still_beats(rival):
            # Of two that start together and see each other, one waits for the other to leave.
            if own.name < rival.name and _leaves_soon(rival):
                continue
            holder = _read(rival).partition("\n")[0]
            raise InputError(
                f"Another run is at work in {folder} ({holder}); wait for it to end, or stop it."
            )
        for each in (folder, *filter(Location.exists, other_folders)):
            remove_drafts(each, name["token"])
        _remove(rival)


def _machine() -> str:
    """Containers may share a host's name, and number their processes apart."""
    namespace = Path("/proc/self/ns/pid")
    identity = socket.gethostname(), namespace.exists() and namespace.stat().st_ino
    return hashlib.sha256(repr(identity).encode()).hexdigest()[:8]


def _runs_here(name: re.Match[str]) -> bool:
    try:
        process = psutil.Process(int(name["process"]))
        # A later process may have been given its number. Setting the clock shifts these times.
        is_same = abs(process.create_time() - int(name["started"])) < _SECONDS_BETWEEN_BEATS
        return is_same and process.status() != psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return False


def _still_beats(rival: Location) -> bool:
    _log.warning("Waiting to see if the run on another machine in %s is alive.", rival.parent)
    first = _read(rival)
    for _ in range(_BEATS_TO_WAIT):
        time.sleep(_SECONDS_BETWEEN_BEATS)
        if _read(rival) != first:
            return rival.exists()
    return False


def _leaves_soon(rival: Location) -> bool:
    time.sleep(_SECONDS_TO_LEAVE)
    return not rival.exists()


def _read(file: Location) -> str:
    return file.head(256).decode(errors="replace")


def _remove(file: Location) -> None:
    with suppress(OSError):
        file.filesystem.rm_file(file.path)
