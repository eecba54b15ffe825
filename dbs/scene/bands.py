"""The band table, and lists of its bands as text: ``1-5, 104, 1340-1450nm``."""

import re
from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass, fields
from itertools import groupby
from numbers import Integral
from typing import Any, Self

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from dbs.aliases import BandList
from dbs.errors import InputError
from dbs.scene.wavelengths import nanometres_per

#: The band covariance and its inverse are dense, and cost the square and cube of this.
MOST_BANDS = 4096

# rioxarray's and CF's names for each calibration column: per band, for all bands, neutral value.
_CALIBRATION = {"scale": ("scales", "scale_factor", 1.0), "offset": ("offsets", "add_offset", 0.0)}
CALIBRATION_ATTRIBUTES = ("scales", "scale_factor", "offsets", "add_offset")


_VALUE, _UNIT = r"([0-9]{1,9}(?:\.[0-9]*)?|\.[0-9]+)", r"\s*(nm|[uµμ]m)?"
_ITEM = re.compile(rf"{_VALUE}{_UNIT}(?:\s*[-–:]\s*{_VALUE}{_UNIT})?", re.IGNORECASE)


@dataclass(frozen=True)
class BandTable:
    """One entry per band, in source order; None where the source does not say."""

    numbers: NDArray  #: 1-based numbers in the source
    wavelength: NDArray | None = None  #: nm; NaN for a band that has none
    fwhm: NDArray | None = None  #: nm
    good: NDArray | None = None  #: False where the source flags a band as bad
    scale: NDArray | None = None  #: physical value = stored value × scale + offset
    offset: NDArray | None = None
    band_name: NDArray | None = None

    def __post_init__(self) -> None:
        count = len(self.numbers)
        check_band_count(count)
        for name, column in self._columns().items():
            if np.shape(column) != (count,):
                raise InputError(
                    f"The scene has {count} bands but {np.size(column)} {name} values."
                )
        if not (
            np.isfinite(self.scale_or_one)
            & (self.scale_or_one != 0)
            & np.isfinite(self.offset_or_zero)
        ).all():
            raise InputError("Every band needs a finite, non-zero scale and a finite offset.")

    @classmethod
    def numbered(cls, count: int, **columns: Any) -> Self:
        """A table of bands 1..count; columns may be any sequences, or None."""
        check_band_count(count)
        kinds = {"good": bool, "band_name": object}
        arrays = {
            name: np.asarray(column, kinds.get(name, np.float64))
            for name, column in columns.items()
            if column is not None
        }
        return cls(np.arange(1, count + 1), **arrays)

    @classmethod
    def of(cls, scene: xr.DataArray) -> Self:
        """The table that a scene carries in its coordinates and attributes."""
        count = scene.sizes["band"]
        columns = {
            field.name: scene.coords[field.name].values
            for field in fields(cls)[1:]
            if field.name in scene.coords and scene.coords[field.name].dims == ("band",)
        }
        for name, (per_band, shared, _) in _CALIBRATION.items():
            stated = scene.attrs.get(per_band, scene.attrs.get(shared))
            if name not in columns and stated is not None:
                columns[name] = np.full(count, stated) if np.size(stated) == 1 else stated
        return cls(scene["band"].values, **cls.numbered(count, **columns)._columns())

    def __len__(self) -> int:
        return len(self.numbers)

    @property
    def wavelength_or_nan(self) -> NDArray:
        return np.full(len(self), np.nan) if self.wavelength is None else self.wavelength

    @property
    def has_wavelengths(self) -> bool:
        return bool(np.isfinite(self.wavelength_or_nan).any())

    @property
    def scale_or_one(self) -> NDArray:
        return np.ones(len(self)) if self.scale is None else self.scale

    @property
    def offset_or_zero(self) -> NDArray:
        return np.zeros(len(self)) if self.offset is None else self.offset

    def take(self, positions: NDArray) -> Self:
        columns = {name: column[positions] for name, column in self._columns().items()}
        return type(self)(self.numbers[positions], **columns)

    def coordinates_and_attributes(self) -> tuple[dict[str, Any], dict[str, Any]]:
        """A calibration that all bands share becomes a CF attribute; the rest, coordinates."""
        columns, attributes = self._columns(), {}
        shared = all(len(set(columns[name])) == 1 for name in _CALIBRATION if name in columns)
        for name, (_, attribute, neutral) in _CALIBRATION.items():
            if shared and name in columns and (value := float(columns.pop(name)[0])) != neutral:
                attributes[attribute] = value
        coordinates: dict[str, Any] = {"band": self.numbers}
        for name, column in columns.items():
            units = {"units": "nm"} if name in ("wavelength", "fwhm") else {}
            coordinates[name] = ("band", column, units)
        return coordinates, attributes

    def _columns(self) -> dict[str, NDArray]:
        columns = {field.name: getattr(self, field.name) for field in fields(self)[1:]}
        return {name: column for name, column in columns.items() if column is not None}


def check_band_count(count: int) -> None:
    if not 1 <= count <= MOST_BANDS:
        raise InputError(
            f"The scene has {count} bands and dbs takes 1 to {MOST_BANDS}; "
            "check that the band axis is the one you mean."
        )


def same_band_within(wavelengths: NDArray) -> float:
    """Calibrations of one sensor drift a little between dates; half a band is another band."""
    known = np.unique(wavelengths[np.isfinite(wavelengths)])
    return float(np.median(np.diff(known))) / 2 if len(known) > 1 else 1.0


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


def format_by(pairs: Iterable[tuple[int, Any]], most: int | None = None) -> dict[Any, str]:
    """From (band, key) to each key's bands as text. None is no key."""
    members = defaultdict(list)
    for band, key in pairs:
        if key is not None:
            members[key].append(band)
    return {key: format_bands(bands, most) for key, bands in members.items()}


def _resolve(item: str, table: BandTable, option: str) -> NDArray:
    match, subject = _ITEM.fullmatch(item), f"{item[:40]!r} in {option}"
    if match is None:
        raise InputError(f"{subject} is not a band number or a range such as 1-5 or 1340-1450nm.")
    first, first_unit, last, last_unit = match.groups()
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
) -> NDArray:
    centres = table.wavelength
    if centres is None:
        raise InputError(
            f"{subject} needs wavelengths, and the scene has none; give `wavelengths=`."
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
