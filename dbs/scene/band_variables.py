"""Scenes kept as a variable per band: which belong together, in what order, at what wavelength."""

import posixpath
import re
from collections import defaultdict
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from dbs.scene.units import nanometres_per
from dbs.scene.variables import BAND_COLUMNS, Column, Variable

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
