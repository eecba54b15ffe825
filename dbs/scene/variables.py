"""The named arrays of a file or a Dataset, and what they say of a scene's bands."""

import math
import posixpath
import re
from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from dbs.scene.axes import NO_AXIS, Axes, main_axes, named_axes
from dbs.scene.band_attributes import is_listed
from dbs.scene.band_metadata import NEUTRAL, SYNONYMS, BandMetadata
from dbs.scene.wavelengths import MICROMETRES, guess_unit, guessed_nanometres, wavelengths_in_names

_NAMES = ("band_name", "band_names")
# The names of each column: of a vector beside a cube, and of an attribute of one band's variable.
_VECTORS = SYNONYMS | {"scale": ("scale",), "offset": ("offset",), "band_name": _NAMES}
# Elsewhere in a file, these words mean too many things.
_OWN_COLUMNS = ("scale", "offset")
_ATTRIBUTES = SYNONYMS | {"scale": ("scale_factor",), "offset": ("add_offset",)}


# The letter is for Sentinel-2's B8A, which follows B8.
_NUMBER = re.compile(r"(\d+(?:\.\d+)?)([aA](?![a-zA-Z]))?")
_ANCILLARY = re.compile(
    r"(?<![a-z])(q[acf]|qual|quality|flags?|masks?|clouds?|lat|latitude|lon|longitude|err|error"
    r"|unc|uncertainty|zenith|azimuth|[sv][za]a|angle|bnds|bounds)(?![a-z])"
)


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
    is_indirect: bool = False  #: a struct's field, say; it yields to the file's own arrays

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
    def longest_dimension(self) -> str | None:
        if not self.dimensions:
            return None
        return self.dimensions[self.shape.index(max(self.shape))] or None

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


class _Attribute(NamedTuple):
    """A number that one band's variable states of itself."""

    value: float
    name: str
    unit: str


def find_vector(others: list[Variable], column: str, length: int) -> Variable | None:
    """The variable that holds this column of the band table, among `others` in order of trust."""

    def key(variable: Variable) -> str:
        return variable.short_name.lower().removeprefix("eo:")

    names = _VECTORS[column]
    vectors = [v for v in others if v.size == length == max(v.shape, default=0) and key(v) in names]
    nearest = [v for v in vectors if v.group == vectors[0].group]
    return min(nearest, key=lambda v: names.index(key(v)), default=None)


def stated_column(
    scene: Variable, others: list[Variable], column: str, length: int, dimension: str | None = None
) -> BandMetadata | None:
    """From a vector of this length, unless it lies along another `dimension`; or an attribute."""

    def metadata(name: str, values: NDArray, unit: Any, kind: str) -> BandMetadata:
        if column != "band_name" and values.dtype.kind == "O":
            with suppress(TypeError, ValueError):
                values = values.astype(float)  # stackstac has None for a band that lacks one.
        unit = unit or ("nm" if name.lower().endswith("_nm") else None)
        if column == "wavelength" and values.dtype.kind in "iuf" and np.isfinite(values).any():
            unit = unit or {**scene.inherited, **scene.attributes}.get("wavelength_units")
            # STAC has these in micrometres.
            if name.endswith("center_wavelength") and guess_unit(values) == MICROMETRES:
                unit = unit or "um"
        return BandMetadata(**{column: values}, unit=unit, origin=f"the {kind} {name}")

    if column in _OWN_COLUMNS:
        others = [v for v in others if v.group == scene.group]
    if vector := find_vector(others, column, length):
        if dimension is not None and vector.longest_dimension not in (dimension, None):
            return None
        return metadata(
            vector.name, np.ravel(vector.load()), unit_of(vector.attributes), "variable"
        )
    for attributes in (scene.attributes, *[scene.inherited] * (column not in _OWN_COLUMNS)):
        for name, value in attributes.items():
            if str(name).lower() in _VECTORS[column] and is_listed(value) and len(value) == length:
                unit = attributes.get(f"{name}_units", attributes.get("wavelength_units"))
                return metadata(str(name), np.asarray(value), unit, "attribute")
    return None


def metadata_beside(
    scene: Variable, others: list[Variable], length: int, dimension: str | None = None
) -> list[BandMetadata]:
    """Every `stated_column`."""
    columns = (stated_column(scene, others, column, length, dimension) for column in _VECTORS)
    return [metadata for metadata in columns if metadata is not None]


def unit_of(attributes: Mapping[str, Any]) -> Any:
    return next((v for n, v in attributes.items() if str(n).lower() in ("units", "unit")), None)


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
        if not others and _attribute(layer, "wavelength") and not is_ancillary(layer):
            loose[layer.group].append(layer)
    for members in loose.values():
        if len(members) > 1:
            members.sort(key=lambda layer: _attribute(layer, "wavelength") or ())
            series[",".join(layer.name for layer in members)] = members
    return series


def in_order(layers: Iterable[Variable]) -> list[Variable]:
    """By number, so that band 2 precedes band 10."""
    return sorted(layers, key=lambda v: [(float(n), a) for n, a in _NUMBER.findall(v.short_name)])


def metadata_of_layers(
    layers: Sequence[Variable], beside: list[BandMetadata]
) -> list[BandMetadata]:
    """In order of trust: the layers' attributes, the vectors `beside` them, and their names."""
    names = [layer.short_name for layer in layers]
    centres, unit = wavelengths_in_names(names)
    if centres is not None and np.isnan(centres).any():
        centres = None  # The variables of a series all count as bands.
    if centres is not None and unit is None:
        centres = guessed_nanometres(centres)
    attributes = []
    for column, neutral in NEUTRAL.items():
        stated = [_attribute(layer, column) for layer in layers]
        if not (first := next(filter(None, stated), None)):
            continue
        values, unit = (
            np.array([each.value if each else neutral for each in stated], float),
            first.unit,
        )
        if column == "wavelength" and centres is not None:
            if np.isnan(values).any():
                continue
            unit = unit or ("nm" if np.allclose(values, centres, rtol=0.05) else "")
        origin = f"each variable's attribute {first.name}"
        attributes.append(BandMetadata(**{column: values}, unit=unit, origin=origin))
    named = BandMetadata(
        wavelength=centres,
        unit="nm",
        band_name=np.array(names, object),
        origin="the variables' names",
    )
    return [*attributes, *beside, named]


def _attribute(layer: Variable, column: str) -> _Attribute | None:
    attributes: dict[str, Any] = {str(n).lower(): v for n, v in layer.attributes.items()}
    for name in _ATTRIBUTES[column]:
        value = np.ravel(attributes.get(name, ()))
        text = str(int(value[0]) if value.dtype == bool else value[0]) if value.size == 1 else ""
        if match := re.fullmatch(r"\s*([-+]?\d*\.?\d+(?:[eE][-+]?\d+)?)\.?\s*(\D*)", text):
            keys = (f"{stem}_{u}" for stem in (name, "wavelength") for u in ("units", "unit"))
            unit = match[2].strip() or next((attributes[k] for k in keys if k in attributes), "")
            return _Attribute(float(match[1]), name, "nm" if name.endswith("_nm") else str(unit))
    return None
