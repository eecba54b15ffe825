"""ENVI headers: their syntax, and how one and its data file find each other."""

import posixpath
import re
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from dbs.errors import InputError, warn
from dbs.io.band_tags import normal_key, parse_numbers
from dbs.storage.location import Location
from dbs.storage.text import decode, read_text

DATA_TYPES = {1: "u1", 2: "i2", 3: "i4", 4: "f4", 5: "f8", 12: "u2", 13: "u4", 14: "i8", 15: "u8"}
#: Where band, y and x lie among the stored axes.
INTERLEAVES = {"bsq": (0, 1, 2), "bil": (1, 0, 2), "bip": (2, 0, 1)}

_LAYOUT_KEYS = (
    "samples",
    "lines",
    "bands",
    "data type",
    "interleave",
    "byte order",
    "header offset",
)
# Mostly sidecars, but a header's data if it has no other.
_SELDOM_DATA = (".gain", ".spc", ".msk")
NEVER_DATA = (
    *_SELDOM_DATA,
    *(".aux", ".rrd", ".tfw", ".wld", ".pdf"),
    *(".hdr", ".xml", ".json", ".txt", ".csv", ".sta", ".stx", ".ovr", ".enp", ".prj", ".qml"),
    *(".png", ".jpg", ".log", ".properties", ".zarr", ".html", ".md5", ".kml"),
)


@dataclass(frozen=True)
class Layout:
    """How the values lie in the data file."""

    shape: tuple[int, int, int]  #: (bands, lines, samples)
    dtype: np.dtype[Any]  #: with the file's byte order
    axes: tuple[int, int, int]
    offset: int

    @classmethod
    def of(cls, fields: dict[str, str], name: object) -> Self:
        def whole(key: str, least: int, default: int | None = None) -> int:
            if key not in fields and default is not None:
                return default
            if key not in fields:
                raise InputError(f"The ENVI header {name} has no '{key}'.")
            if (
                not re.fullmatch(r"\+?[0-9]{1,15}(\.0*)?", fields[key])
                or float(fields[key]) < least
            ):
                raise InputError(
                    f"'{key}' in {name} must be a whole number of at least {least}, "
                    f"not {fields[key][:40]!r}."
                )
            return int(float(fields[key]))

        shape = whole("bands", 1), whole("lines", 1), whole("samples", 1)
        kind, order = whole("data type", 1), whole("byte order", 0, default=0)
        interleave = fields.get("interleave", "bsq" if shape[0] == 1 else "").lower()
        if kind not in DATA_TYPES:
            raise InputError(f"'data type' in {name} is {kind}, which is no integer or real type.")
        if order > 1:
            raise InputError(f"'byte order' in {name} must be 0 or 1, not {order}.")
        if interleave not in INTERLEAVES:
            raise InputError(
                f"'interleave' in {name} must be bsq, bil or bip, not {interleave[:40]!r}."
            )
        if "byte order" not in fields and kind != 1:
            warn(f"{name} gives no byte order; the values were read as little-endian.")
        for key in ("major frame offsets", "minor frame offsets"):
            if np.any(parse_numbers(fields.get(key, ""))):
                raise InputError(f"{name} has '{key}', which dbs does not read.")
        dtype = np.dtype("<>"[order] + DATA_TYPES[kind])
        offset = whole("header offset", 0, default=0)
        if shape[0] == 1 and is_library(fields):
            # Each line is a spectrum, so the scene is one pixel wide.
            return cls((shape[2], shape[1], 1), dtype, INTERLEAVES["bil"], offset)
        return cls(shape, dtype, INTERLEAVES[interleave], offset)


def is_library(fields: dict[str, str]) -> bool:
    return (
        "spectral library" in normal_key(fields.get("file type", "")) or "spectra names" in fields
    )


def parse_header(text: str, name: object) -> dict[str, str]:
    """Values by lower-case key, braces removed; empty values are left out."""
    fields: dict[str, str] = {}
    kept = "\n".join(line for line in text.split("\n") if not line.lstrip().startswith(";"))
    # A list may start on the line below its key.
    lines = iter(re.sub(r"=\s*\{", "={", kept).split("\n"))
    for line in lines:
        key, _, value = line.partition("=")
        key = normal_key(key)
        is_list = value.startswith("{")
        value = (
            _read_braces(value, lines, key, name) if is_list else value.partition(";")[0]
        ).strip()
        if not value:
            continue
        if key in _LAYOUT_KEYS and fields.get(key, value).lower() != value.lower():
            raise InputError(
                f"{name} gives '{key}' twice, as {fields[key][:40]!r} and {value[:40]!r}."
            )
        fields[key] = value
    return fields


def _read_braces(first: str, lines: Iterator[str], key: str, name: object) -> str:
    parts, depth = [first], first.count("{") - first.count("}")
    while depth > 0:
        line = next(lines, None)
        if line is None:
            raise InputError(f"The list of '{key[:40]}' in {name} has no closing brace.")
        parts.append(line)
        depth += line.count("{") - line.count("}")
    text = "\n".join(parts)
    return text[text.index("{") + 1 : text.rindex("}")]


def read_header(location: Location) -> dict[str, str]:
    return parse_header(read_text(location), location)


def is_envi(header: Location) -> bool:
    """As against ESRI's headers, which share the ending and have no equals signs."""
    start = decode(header.head(4096)).lstrip().lower()
    return (
        start.startswith("envi") or re.search(r"^\s*samples\s*=", start, re.MULTILINE) is not None
    )


def find_header(data: Location) -> Location | None:
    stems = [data.name, data.stem]
    if data.suffix == ".gz":
        stems.append(posixpath.splitext(data.stem)[0])
    candidates = (
        data.sibling(stem + ending) for stem in stems for ending in (".hdr", ".HDR", ".Hdr")
    )
    return next((candidate for candidate in candidates if candidate.is_file()), None)


def find_data(header: Location) -> Location:
    if (bare := header.sibling(header.stem)).is_file():
        return bare
    listed = header.filesystem.ls(header.parent.path, detail=False)
    candidates = [
        file
        for file in map(header.sibling, sorted(map(posixpath.basename, listed)))
        if header.stem
        in (file.stem, posixpath.splitext(file.stem)[0] if file.suffix == ".gz" else None)
        and (file.suffix not in NEVER_DATA or file.suffix in _SELDOM_DATA)
        and not file.name.lower().endswith((".zip", ".tar", ".tgz", ".tar.gz", ".lbl"))
        and file.is_file()
    ]
    candidates = [file for file in candidates if file.suffix not in _SELDOM_DATA] or candidates
    # A converted copy often lies beside the raw file under the same name.
    raw = [file for file in candidates if not has_own_format(file.head(64))]
    candidates = raw or candidates
    if not candidates:
        raise InputError(
            f"No data file lies beside the header {header}; put it there, named {header.stem} "
            "with any ending."
        )
    if len(candidates) > 1:
        names = ", ".join(file.name for file in candidates)
        raise InputError(f"The header {header} could describe any of {names}; give the data file.")
    return candidates[0]


def has_own_format(head: bytes) -> bool:
    """Whether a file's first bytes show that it is not raw data, whatever header lies beside it."""
    signatures = (
        *(b"II*\0", b"MM\0*", b"II+\0", b"MM\0+", b"\x89HDF", b"\x89PNG", b"CDF\1", b"CDF\2"),
        *(b"\0\0\0\x0cjP  ", b"\xff\x4f\xff\x51", b"EHFA_HEADER", b"\x93NUMPY", b"MATLAB", b"NITF"),
    )
    return head.startswith(signatures) or b"<VRTDataset" in head or head[6:10] == b"JFIF"
