"""Refuse files that end early: GDAL would read the rest as zeros, or drop their metadata."""

import struct
from typing import IO

import numpy as np

from dbs.errors import InputError
from dbs.io.storage.location import Location

_BYTE_ORDERS = {b"II": "<", b"MM": ">"}
# Per TIFF version: where the first directory's offset lies, and the formats of offsets and counts.
_VERSIONS = {42: (4, "I", "H"), 43: (8, "Q", "Q")}
_TYPE_BYTES = {3: 2, 4: 4, 5: 8, 8: 2, 9: 4, 10: 8, 11: 4, 12: 8, 13: 4, 16: 8, 17: 8, 18: 8}
_BLOCK_TAGS = ((273, 279), (324, 325))  # Offsets and byte counts, of strips and of tiles.


def check_size(location: Location, expected: int, actual: int, basis: str) -> None:
    if actual < expected:
        raise InputError(
            f"{location} is cut short: {basis} {expected} bytes, and it has {actual}; "
            "copy or download it again."
        )


def check_tiff_is_whole(location: Location, *, gaps_allowed: bool = True) -> None:
    """Every directory, tag value and block must lie within the file. Other formats pass."""
    head, size = location.head(4), location.size()
    order = _BYTE_ORDERS.get(head[:2])
    version = struct.unpack(f"{order}H", head[2:])[0] if order and len(head) == 4 else None
    if order is None or version not in _VERSIONS:
        return
    with location.open() as file:
        _Walk(location, file, size, order, gaps_allowed).directories(*_VERSIONS[version])


class _Walk:
    def __init__(
        self, location: Location, file: IO[bytes], size: int, order: str, gaps_allowed: bool
    ) -> None:
        self.location, self.file, self.size = location, file, size
        self.order, self.gaps_allowed = order, gaps_allowed

    def directories(self, start: int, offset: str, count: str) -> None:
        entry = struct.Struct(f"{self.order}HH{offset}{struct.calcsize(offset)}s")
        seen, position = {0}, self.number(start, offset)
        while position not in seen:
            seen.add(position)
            first = position + struct.calcsize(count)
            table = self.read(first, self.number(position, count) * entry.size)
            self.check_entries(list(entry.iter_unpack(table)), offset)
            position = self.number(first + len(table), offset)

    def check_entries(self, entries: list[tuple[int, int, int, bytes]], offset: str) -> None:
        arrays = {}
        for tag, kind, count, inline in entries:
            width = _TYPE_BYTES.get(kind, 1)
            is_wanted = any(tag in pair for pair in _BLOCK_TAGS)
            data = inline[: count * width]
            if count * width > len(inline):
                (start,) = struct.unpack(self.order + offset, inline)
                self.reach(start + count * width)
                data = self.read(start, count * width) if is_wanted else b""
            if is_wanted:
                arrays[tag] = np.frombuffer(data, f"{self.order}u{width}").astype(np.uint64)
        for offsets, lengths in _BLOCK_TAGS:
            if offsets in arrays and lengths in arrays:
                self.reach(int((arrays[offsets] + arrays[lengths]).max(initial=0)))
                if not (self.gaps_allowed or arrays[lengths].all()):
                    raise InputError(f"{self.location} has blocks that were never written.")

    def number(self, position: int, kind: str) -> int:
        return int(struct.unpack(self.order + kind, self.read(position, struct.calcsize(kind)))[0])

    def read(self, position: int, length: int) -> bytes:
        self.reach(position + length)
        self.file.seek(position)
        return self.file.read(length)

    def reach(self, end: int) -> None:
        check_size(self.location, end, self.size, "its TIFF directory needs at least")
