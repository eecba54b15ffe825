"""Lists of bands as text: ``1-5, 104, 1340-1450nm``."""

import re
from collections.abc import Iterable
from itertools import groupby
from numbers import Integral
from typing import Any

import numpy as np

from dbs.arrays import Array
from dbs.errors import InputError
from dbs.scene.bands import BandTable
from dbs.scene.units import nanometres_per

BandList = str | int | Iterable[int | str] | None

_VALUE, _UNIT = r"([0-9]{1,9}(?:\.[0-9]*)?|\.[0-9]+)", r"\s*(nm|[uµμ]m)?"
_ITEM = re.compile(rf"{_VALUE}{_UNIT}(?:\s*[-–:]\s*{_VALUE}{_UNIT})?", re.IGNORECASE)


def parse_bands(listed: BandList, table: BandTable, option: str) -> set[int]:
    """The source numbers that a list names; `option` is its name in messages."""
    if listed is None:
        return set()
    parts: list[Any] = (
        list(listed) if np.iterable(listed) and not isinstance(listed, str) else [listed]
    )
    if not all(isinstance(part, str | Integral) and not isinstance(part, bool) for part in parts):
        raise InputError(f"{option} takes band numbers, or text such as '1-5, 1340-1450nm'.")
    items = [item.strip() for part in parts for item in re.split("[,;]", str(part))]
    return {int(number) for item in items if item for number in _resolve(item, table, option)}


def format_bands(numbers: Iterable[int], most: int | None = None) -> str:
    """Runs of numbers as ranges; beyond `most` of them, dots."""
    runs = [[n for _, n in run] for _, run in groupby(enumerate(numbers), lambda p: p[1] - p[0])]
    parts = [f"{run[0]}-{run[-1]}" if len(run) > 1 else str(run[0]) for run in runs]
    return ", ".join(parts if most is None or len(parts) <= most else [*parts[:most], "..."])


def _resolve(item: str, table: BandTable, option: str) -> Array:
    found, subject = _ITEM.fullmatch(item), f"{item[:40]!r} in {option}"
    if found is None:
        raise InputError(f"{subject} is not a band number or a range such as 1-5 or 1340-1450nm.")
    first, first_unit, last, last_unit = found.groups()
    units = first_unit or last_unit, last_unit or first_unit
    low, high = (
        round(float(value) * (nanometres_per(unit) or 1), 9)
        for value, unit in zip((first, last or first), units, strict=True)
    )
    if low > high:
        raise InputError(f"{subject} runs backwards.")
    if units[0]:
        return _by_wavelength(low, high, last is None, table, subject)
    least, most = table.numbers.min(), table.numbers.max()
    numbers = table.numbers[(low <= table.numbers) & (table.numbers <= high)]
    if not (
        low.is_integer() and high.is_integer() and least <= low and high <= most and len(numbers)
    ):
        raise InputError(
            f"{subject} is not among the band numbers {least} to {most}; for a wavelength, add nm."
        )
    return numbers


def _by_wavelength(
    low: float, high: float, is_single: bool, table: BandTable, subject: str
) -> Array:
    centres = table.wavelength
    if centres is None:
        raise InputError(
            f"{subject} needs wavelengths, and the scene has none; give --wavelengths."
        )
    if not is_single:
        # It may be empty: one list of water windows should serve every sensor.
        return table.numbers[(low <= centres) & (centres <= high)]
    nearest, known = (
        int(np.nanargmin(np.abs(centres - low))),
        np.unique(centres[~np.isnan(centres)]),
    )
    if abs(centres[nearest] - low) > (np.median(np.diff(known)) if len(known) > 1 else 1):
        raise InputError(f"{subject} is near no band; the nearest is at {centres[nearest]:g} nm.")
    return table.numbers[[nearest]]
