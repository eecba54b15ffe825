"""A named array of a file or a Dataset, and the vectors beside it that describe its bands."""

import math
import posixpath
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from dbs.arrays import Array
from dbs.scene.axes import NO_AXIS, WAVELENGTH_NAMES, Axes, main_axes, named_axes

#: The band table's columns, and what files call them.
BAND_COLUMNS = {
    "wavelength": (*WAVELENGTH_NAMES, "wave", "wvls", "centers", "band_centers"),
    "fwhm": ("fwhm", "fwhms"),
    "good": ("good", "bbl", "good_wavelengths", "good_wavelength"),
    "scale": ("scale",),
    "offset": ("offset",),
    "band_name": ("band_name",),
}


@dataclass(frozen=True, eq=False)
class Variable:
    name: str  #: its path in the file
    shape: tuple[int, ...]
    dtype: np.dtype[Any]
    load: Callable[[], Array]
    dimensions: tuple[str, ...] | None = None
    attributes: Mapping[str, Any] = field(default_factory=dict)
    inherited: Mapping[str, Any] = field(default_factory=dict)  #: attributes of its group or file
    chunks: tuple[int, ...] | None = None  #: None if it is stored row-major, in one piece
    fill: Any = None  #: what the format puts where nothing was written, if that means missing

    @property
    def short_name(self) -> str:
        return posixpath.basename(self.name)

    @property
    def group(self) -> str:
        return posixpath.dirname(self.name)

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def rank(self) -> int:
        """How many of its axes are longer than one."""
        return sum(length > 1 for length in self.shape)

    @property
    def axis_names(self) -> tuple[str, ...] | None:
        """The dimensions, with y and x for those that GeoZarr declares to be so."""
        spatial = {**self.inherited, **self.attributes}.get("spatial:dimensions") or ()
        roles = dict(zip(spatial[::-1], "xy", strict=False))
        return self.dimensions and tuple(roles.get(name, name) for name in self.dimensions)

    @property
    def layer_axes(self) -> Axes:
        """Its axes, if it is one band."""
        y, x = main_axes(self.shape, self.axis_names, 2)
        named = named_axes(self.axis_names or ())
        is_turned = named.get("x") == y or named.get("y") == x
        return (NO_AXIS, x, y) if is_turned else (NO_AXIS, y, x)

    def sizes(self, axes: Axes) -> tuple[int, int, int]:
        """(bands, rows, columns)."""
        count = 1 if axes[0] == NO_AXIS else self.shape[axes[0]]
        return count, self.shape[axes[1]], self.shape[axes[2]]


class Column(NamedTuple):
    """A value per band."""

    values: Array
    unit: Any
    origin: str  #: in words
    dimension: str | None = None


def neighbours(scene: Sequence[Variable], variables: Iterable[Variable]) -> list[Variable]:
    """All other variables; first those in the scene's own group."""
    others = (v for v in variables if v not in scene)
    return sorted(others, key=lambda v: v.group != scene[0].group)


def find_column(scene: Variable, others: list[Variable], role: str, length: int) -> Column | None:
    """One of `BAND_COLUMNS`, if there is one of this length, as an array or as an attribute."""
    names = BAND_COLUMNS[role]
    for v in others:
        if v.size == length == max(v.shape, default=0) and v.short_name.lower() in names:
            dimension = v.dimensions and v.dimensions[v.shape.index(length)]
            origin = f"the variable {v.name}"
            return Column(np.ravel(v.load()), unit_of(v.attributes), origin, dimension or None)
    for attributes in (scene.attributes, scene.inherited):
        for name, value in attributes.items():
            is_list = isinstance(value, list | tuple | np.ndarray)
            if str(name).lower() in names and is_list and np.shape(value) == (length,):
                unit = attributes.get(f"{name}_units", attributes.get("wavelength_units"))
                return Column(np.asarray(value), unit, f"the attribute {name}")
    return None


def find_columns(scene: Variable, others: list[Variable], length: int) -> dict[str, Column]:
    found = {role: find_column(scene, others, role, length) for role in BAND_COLUMNS}
    return {role: column for role, column in found.items() if column is not None}


def unit_of(attributes: Mapping[str, Any]) -> Any:
    return next((v for n, v in attributes.items() if str(n).lower() in ("units", "unit")), None)


def band_coordinates(columns: Mapping[str, Column]) -> dict[str, Any]:
    return {
        role: (
            "band",
            # xarray deep-copies coordinates, and early NumPy 2 crashes on that for its own strings.
            column.values.astype(object) if column.values.dtype.kind == "T" else column.values,
            {"units": column.unit} if column.unit else {},
        )
        for role, column in columns.items()
    }
