"""The keys of a job file and their types, and what to say when a file breaks them."""

import re
from functools import reduce
from typing import Any

import msgspec

from dbs.errors import InputError, check_choice

_TYPE_NAMES = {
    "int": "a whole number",
    "float": "a number",
    "str": "text",
    "bool": "true or false",
    "array": "a list",
    "object": "a table",
}


class _Table(msgspec.Struct, forbid_unknown_fields=True):
    """None marks a key that may be left out; `Job` has the defaults."""


class _Reading(_Table):
    variable: str | None = None
    wavelengths: str | None = None
    mask: str | None = None
    band_axis: int | None = None
    tile: int | None = None
    window: list[Any] | None = None
    bbox: list[Any] | None = None
    nodata: float | None = None


class _Output(_Table):
    folder: str
    format: str | None = None
    overwrite: bool | None = None
    checkpoint: str | None = None
    report: str | None = None


class _Cluster(_Table):
    scheduler: str | None = None
    memory_limit: str | None = None
    tls_ca_file: str | None = None
    tls_cert: str | None = None
    tls_key: str | None = None
    workers: int | None = None
    scenes_at_once: int | None = None
    wait: float | None = None
    slurm: dict[str, Any] | None = None


class _JobFile(_Table):
    scenes: str | list[Any]
    k: int | str
    output: _Output
    format_version: int | None = None
    shared: bool | None = None
    method: str | None = None
    seed: int | None = None
    sample: float | None = None
    screen: bool | None = None
    labels: str | None = None
    values: str | None = None
    target: str | None = None
    column: str | list[Any] | None = None
    exclude: str | list[Any] | int | None = None
    keep: str | list[Any] | int | None = None
    parameters: dict[str, Any] | None = None
    reading: _Reading | None = None
    cluster: _Cluster | None = None


_TABLES: dict[str, type[_Table]] = {
    "": _JobFile,
    "reading": _Reading,
    "output": _Output,
    "cluster": _Cluster,
}


def check_document(document: dict[str, Any]) -> None:
    """Only checks: fingerprints hash the values as they were written, so 0 must not become 0.0."""
    try:
        # A file without [output] is told which of its keys it needs.
        msgspec.convert(document | {"output": document.get("output", {})}, _JobFile)
    except msgspec.ValidationError as error:
        raise InputError(_in_plain_words(str(error), document)) from error


def _in_plain_words(message: str, document: dict[str, Any]) -> str:
    place = re.search(r" - at `\$\.([\w.]+)`$", message)
    problem, path = (message[: place.start()], place[1]) if place else (message, "")
    prefix = f"{path}." if path else ""
    if found := re.fullmatch(r"(?s)Object contains unknown field `(.*)`", problem):
        check_choice(
            "key", prefix + found[1], [prefix + n for n in _TABLES[path].__struct_fields__]
        )
    if found := re.fullmatch(r"Object missing required field `(\w+)`", problem):
        return f"{prefix}{found[1]} is missing."
    if found := re.match(r"Expected `(.+?)`", problem):
        kinds = [_TYPE_NAMES.get(kind, kind) for kind in found[1].split(" | ") if kind != "null"]
        value = reduce(dict.__getitem__, path.split("."), document)
        return f"{path} must be {' or '.join(kinds)}, not {value!r}."
    return f"{message}."
