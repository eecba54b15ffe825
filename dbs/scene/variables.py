"""The named arrays of a file or a Dataset, and what they say of a scene's bands."""

import math
import posixpath
import re
from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from dbs.scene.axes import NO_AXIS, WAVELENGTH_NAMES, Axes, main_axes, named_axes
from dbs.scene.wavelengths import nanometres_per

#: The band table's columns, and what files call them.
BAND_COLUMNS = {
    "wavelength": (*WAVELENGTH_NAMES, "wave", "wvls", "centers", "band_centers"),
    "fwhm": ("fwhm", "fwhms"),
    "good": ("good", "bbl", "good_wavelengths", "good_wavelength"),
    "scale": ("scale",),
    "offset": ("offset",),
    "band_name": ("band_name",),
}


# The letter is for Sentinel-2's B8A, which follows B8.
_NUMBER = re.compile(r"(\d+(?:\.\d+)?)([aA](?![a-zA-Z]))?")
_ANCILLARY = re.compile(
    r"(?<![a-z])(q[acf]|qual|quality|flags?|masks?|clouds?|lat|latitude|lon|longitude|err|error"
    r"|unc|uncertainty|zenith|azimuth|[sv][za]a|angle|bnds|bounds)(?![a-z])"
)
_ATTRIBUTES = {
    "wavelength": (
        *BAND_COLUMNS["wavelength"],
        *("central_wavelength", "center_wavelength", "centre_wavelength", "radiation_wavelength"),
        *("wavelength_nm", "wave_nm", "netcdf_dim_wavelength"),
    ),
    "fwhm": ("fwhm", "bandwidth", "full_width_half_max"),
    "good": BAND_COLUMNS["good"],
    "scale": ("scale_factor",),
    "offset": ("add_offset",),
}
_NEUTRAL = {"wavelength": np.nan, "fwhm": np.nan, "good": 1, "scale": 1, "offset": 0}
# Bare numbers outside this, or in steps of one, count bands and are not nanometres.
_LEAST_NM, _MOST_NM = 300, 20_000


@dataclass(frozen=True, eq=False)
class Variable:
    name: str  #: its path in the file
    shape: tuple[int, ...]
    dtype: np.dtype[Any]
    load: Callable[[], NDArray]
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

    values: NDArray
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


def is_layer(variable: Variable) -> bool:
    """Whether it has the shape of one band."""
    return variable.rank == 2 or len(variable.dimensions or ()) == 2


def is_ancillary(variable: Variable) -> bool:
    has_flags = "flag_meanings" in variable.attributes
    return has_flags or bool(_ANCILLARY.search(variable.short_name.lower()))


def find_series(layers: Iterable[Variable]) -> dict[str, list[Variable]]:
    """Layers whose names differ only in numbers, in order, by a pattern such as ``rhos_*``.

    Those of a group that are in no such series, but state a wavelength, make one more.
    """
    alike, loose = defaultdict(list), defaultdict(list)
    for layer in layers:
        alike[posixpath.join(layer.group, _NUMBER.sub("*", layer.short_name))].append(layer)
    series = {p: in_order(members) for p, members in alike.items() if len(members) > 1}
    for layer, *others in alike.values():
        if not others and _stated(layer, "wavelength") and not is_ancillary(layer):
            loose[layer.group].append(layer)
    for members in loose.values():
        if len(members) > 1:
            members.sort(key=lambda layer: _stated(layer, "wavelength") or ())
            series[",".join(layer.name for layer in members)] = members
    return series


def in_order(layers: Iterable[Variable]) -> list[Variable]:
    """By number, so that band 2 precedes band 10."""
    return sorted(layers, key=lambda v: [(float(n), a) for n, a in _NUMBER.findall(v.short_name)])


def columns_of_layers(layers: Sequence[Variable], listed: dict[str, Column]) -> dict[str, Column]:
    """From the layers' attributes, else from the `listed` vectors, else from their names."""
    names = [layer.short_name for layer in layers]
    columns = {"band_name": Column(np.array(names, object), None, "the variables' names")}
    if (named := _wavelengths_in(names)) is not None:
        columns["wavelength"] = Column(named, "nm", "the variables' names")
    columns |= listed
    for role, neutral in _NEUTRAL.items():
        stated = [_stated(layer, role) for layer in layers]
        if first := next(filter(None, stated), None):
            values = np.array([each[0] if each else neutral for each in stated], float)
            unit = first[2]
            if role == "wavelength" and named is not None:
                if np.isnan(values).any():
                    continue
                unit = unit or ("nm" if np.allclose(values, named, rtol=0.05) else "")
            columns[role] = Column(values, unit, f"each variable's attribute {first[1]}")
    return columns


def _stated(layer: Variable, role: str) -> tuple[float, str, str] | None:
    """The number in one of the layer's attributes, that attribute's name, and the unit."""
    attributes: dict[str, Any] = {str(n).lower(): v for n, v in layer.attributes.items()}
    for name in _ATTRIBUTES[role]:
        value = np.ravel(attributes.get(name, ()))
        text = str(int(value[0]) if value.dtype == bool else value[0]) if value.size == 1 else ""
        if found := re.fullmatch(r"\s*([-+]?\d*\.?\d+(?:[eE][-+]?\d+)?)\.?\s*(\D*)", text):
            keys = (f"{stem}_{u}" for stem in (name, "wavelength") for u in ("units", "unit"))
            unit = found[2].strip() or next((attributes[k] for k in keys if k in attributes), "")
            return float(found[1]), name, "nm" if name.endswith("_nm") else str(unit)
    return None


def _wavelengths_in(names: Sequence[str]) -> Any:
    """In nm, from names such as rhos_443, b1_450nm or R0.55um; None if they only count."""
    found = [re.findall(r"(\d+(?:\.\d+)?)[\s_]*([^\W\d_]*)", name) for name in names]
    for numbers in list(zip(*(pairs[::-1] for pairs in found), strict=False)):
        values, word = np.array([float(number) for number, _ in numbers]), numbers[0][1]
        if len(word) > 1 and (factor := nanometres_per(word)) in (1.0, 1e3):
            return values * factor
        is_whole = np.array_equal(values, np.round(values))
        nm = values if is_whole or values.max() >= _MOST_NM / 1000 else values * 1000
        steps = np.abs(np.diff(values))
        is_spread = steps.any() and (not is_whole or np.median(steps) > 1)
        if is_spread and nm.min() >= _LEAST_NM and nm.max() <= _MOST_NM:
            return nm
    return None
