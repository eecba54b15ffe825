"""Small text files: read as people and their programs save them, written whole."""

import codecs
import json
from collections.abc import Iterable
from typing import Any

from dbs.aliases import PathOrUrl
from dbs.errors import InputError
from dbs.storage import publish
from dbs.storage.location import Location
from dbs.storage.publish import check_output, staged
from dbs.storage.zarr_stores import is_store

#: Headers, sidecars, wavelength lists, selections and job files are read whole, up to this.
MOST_TEXT_BYTES = 16 * 2**20

# UTF-32's little-endian mark begins with UTF-16's, so it is tried first.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def decode(data: bytes, *, guess: bool = True) -> str:
    """By byte-order mark, else UTF-8; with plain line ends.

    Other bytes are read as Windows-1252 or, with no `guess`, become U+FFFD.
    """
    encoding = next((name for mark, name in _MARKS if data.startswith(mark)), None)
    if encoding is None and b"\0" in data[:2]:
        encoding = "utf-16-be" if data[0] == 0 else "utf-16-le"
    try:
        text = data.decode(encoding or "utf-8-sig")
    except UnicodeDecodeError:
        text = data.decode(encoding or ("cp1252" if guess else "utf-8-sig"), errors="replace")
    return text.replace("\r\n", "\n").replace("\r", "\n").rstrip("\x1a\0")


def read_text(location: Location, *, guess: bool = True) -> str:
    data = read_bytes(
        location, MOST_TEXT_BYTES, "{name} has {size} bytes; a text file may have {most}."
    )
    return decode(data, guess=guess)


def read_bytes(location: Location, most: int, too_large: str) -> bytes:
    """A whole file. `too_large` words the refusal, from its ``name``, ``size`` and ``most``."""
    if not location.is_file():
        raise InputError(f"{location} {'is a folder' if location.exists() else 'does not exist'}.")
    if (size := location.size()) > most:
        raise InputError(too_large.format(name=location, size=size, most=most))
    try:
        with location.open() as file:
            return file.read()
    except OSError as error:
        raise InputError(f"{location} cannot be read: {error.strerror or error}.") from error


def parse_json(text: str, name: object) -> Any:
    try:
        return json.loads(text)
    except (ValueError, RecursionError) as error:
        raise InputError(f"{name} is not valid JSON: {error}.") from error


def write_text(path: PathOrUrl, text: str, *, overwrite: bool, inputs: Iterable[str] = ()) -> None:
    target = Location.of(path)
    check_output(target, overwrite=overwrite, inputs=inputs)
    data = text.encode(errors="backslashreplace")
    if not target.is_local and not is_store(target):
        publish.put_object(target, data)
        return
    with staged([target], remotely=False) as folder, folder.child(target.name).open("wb") as file:
        file.write(data)
