"""The band table: what is known of each band, and how a DataArray carries it."""

from dataclasses import dataclass, fields
from typing import Any, Self

import numpy as np
import xarray as xr

from dbs.arrays import Array
from dbs.errors import InputError

#: The band covariance and its inverse are dense, and cost the square and cube of this.
MOST_BANDS = 4096

# rioxarray's and CF's names for each calibration column: per band, for all bands, neutral value.
_CALIBRATION = {"scale": ("scales", "scale_factor", 1.0), "offset": ("offsets", "add_offset", 0.0)}
CALIBRATION_ATTRIBUTES = ("scales", "scale_factor", "offsets", "add_offset")


@dataclass(frozen=True)
class BandTable:
    """One entry per band, in source order; None where the source does not say."""

    numbers: Array  #: 1-based numbers in the source
    wavelength: Array | None = None  #: nm; NaN for a band that has none
    fwhm: Array | None = None  #: nm
    good: Array | None = None  #: False where the source flags a band as bad
    scale: Array | None = None  #: physical value = stored value × scale + offset
    offset: Array | None = None
    band_name: Array | None = None

    def __post_init__(self) -> None:
        count = len(self.numbers)
        check_band_count(count)
        for name, column in self._columns().items():
            if np.shape(column) != (count,):
                raise InputError(
                    f"The scene has {count} bands but {np.size(column)} {name} values."
                )
        if not (np.isfinite(self.gains) & (self.gains != 0) & np.isfinite(self.biases)).all():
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
                columns[name] = np.full(count, stated) if np.ndim(stated) == 0 else stated
        return cls(scene["band"].values, **cls.numbered(count, **columns)._columns())

    def __len__(self) -> int:
        return len(self.numbers)

    @property
    def gains(self) -> Array:
        return np.ones(len(self)) if self.scale is None else self.scale

    @property
    def biases(self) -> Array:
        return np.zeros(len(self)) if self.offset is None else self.offset

    def take(self, positions: Array) -> Self:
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

    def _columns(self) -> dict[str, Array]:
        columns = {field.name: getattr(self, field.name) for field in fields(self)[1:]}
        return {name: column for name, column in columns.items() if column is not None}


def check_band_count(count: int) -> None:
    if not 1 <= count <= MOST_BANDS:
        raise InputError(
            f"The scene has {count} bands and dbs takes 1 to {MOST_BANDS}; "
            "check that the band axis is the one you mean."
        )


def check_same_bands(expected: BandTable, found: BandTable, subject: str) -> None:
    """Refuse bands that are not those of the same sensor; `subject` names `expected`."""
    if len(found) != len(expected):
        raise InputError(f"The scene has {len(found)} bands, but {subject} has {len(expected)}.")
    if not np.array_equal(found.numbers, expected.numbers):
        raise InputError(f"The scene's band numbers differ from those of {subject}.")
    if expected.wavelength is None or found.wavelength is None:
        return
    # Calibrations of one sensor drift a little between dates; half a band is another band.
    known = np.unique(expected.wavelength[np.isfinite(expected.wavelength)])
    tolerance = np.median(np.diff(known)) / 2 if len(known) > 1 else 1.0
    apart = np.flatnonzero(np.abs(found.wavelength - expected.wavelength) > tolerance)
    if len(apart):
        first = apart[0]
        raise InputError(
            f"Band {found.numbers[first]} of the scene is at {found.wavelength[first]:g} nm, "
            f"but at {expected.wavelength[first]:g} nm in {subject}."
        )
