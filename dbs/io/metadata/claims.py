"""What one header, tag set or sidecar claims about the bands, and the table that results."""

import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from dbs.arrays import Array
from dbs.errors import InputError, warn
from dbs.scene.bands import BandTable
from dbs.scene.units import nanometres_per, to_nanometres

NUMBER = r"[-+]?(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?"

_UNIT_KEYS = ("wavelength units", "wavelength unit", "wavelengths units")
_LIST_KEYS = {
    "wavelength": ("wavelength", "wavelengths", "central wavelength", "center wavelength"),
    "fwhm": ("fwhm",),
    "good": ("bbl", "good wavelengths"),
    "scale": ("data gain values",),
    "offset": ("data offset values",),
}
# Bare whole numbers below this, or in steps of one, are band numbers and not nanometres.
_LEAST_BARE_NM = 300
_MOST_BARE_NM = 20_000


@dataclass(frozen=True)
class Claims:
    """Each column has an entry per band, or is None."""

    wavelength: Any = None
    fwhm: Any = None
    unit: Any = None
    good: Any = None
    scale: Any = None
    offset: Any = None


def band_table(
    count: int, sources: Iterable[Claims], names: Sequence[str | None] = ()
) -> BandTable:
    """Each column from the first source that has it; the names are the last resort."""
    columns: dict[str, Any] = {}
    claims = [*sources, claims_of_names(names)]
    for source in claims:
        if columns.get("wavelength") is None:
            centres, widths = to_nanometres(source.wavelength, source.fwhm, source.unit)
            columns |= {"wavelength": centres, "fwhm": widths}
        if columns.get("good") is None:
            columns["good"] = source.good
        # A scale and its offset belong together.
        is_scaled = source.scale is not None and np.any(np.asarray(source.scale) != 1)
        if "scale" not in columns and (is_scaled or np.any(source.offset)):
            columns |= {"scale": source.scale, "offset": source.offset}
    if columns["wavelength"] is not None and columns["fwhm"] is None:
        columns["fwhm"] = _first_widths(claims, columns["wavelength"])
    if len(names) == count and any(names):
        columns["band_name"] = [name or "" for name in names]
    return BandTable.numbered(count, **columns)


def claims_of_fields(fields: Mapping[str, str], count: int, origin: object) -> Claims:
    """From ENVI's keys, whose values list all bands."""
    fields = {normal_key(key): value for key, value in fields.items()}
    columns: dict[str, Any] = {}
    for column, keys in _LIST_KEYS.items():
        key = next((key for key in keys if split_list(fields.get(key, ""))), None)
        if key is None:
            continue
        values = parse_numbers(fields[key])
        if values is not None and len(values) == count:
            columns[column] = values
            continue
        problem = f"'{key}' in {origin} is not a list of {count} numbers, one per band"
        if column in ("scale", "offset"):
            raise InputError(f"{problem}.")
        warn(f"{problem}, and was ignored.")
    divisor = parse_numbers(fields.get("reflectance scale factor", ""))
    if divisor is not None and len(divisor) == 1 and 0 < divisor[0] < np.inf:
        # Gains that are stated lead to physical values by themselves.
        stated = columns.get("scale", np.ones(count))
        columns["scale"] = stated / divisor[0] if (stated == 1).all() else stated
    return Claims(**columns, unit=_unit_in(fields))


def claims_of_tags(tags: Sequence[Mapping[str, str]]) -> Claims:
    """From the same keys, given band by band. A value may carry its unit."""
    per_band = [{normal_key(key): value for key, value in band.items()} for band in tags]
    unit = next(filter(None, map(_unit_in, per_band)), None)
    columns: dict[str, Any] = {}
    for column in ("wavelength", "fwhm", "good"):
        texts = [next((band[k] for k in _LIST_KEYS[column] if k in band), "") for band in per_band]
        matches = [
            re.fullmatch(rf"[\s{{]*({NUMBER})\s*([^\d\s,}}]*)[\s}}]*", text) for text in texts
        ]
        if any(matches):
            missing = 1.0 if column == "good" else np.nan
            columns[column] = np.array([float(m[1]) if m else missing for m in matches])
            unit = unit or next((m[2] for m in matches if m and m[2]), None)
    # Bands stacked from several files may each have their own unit.
    factors = [nanometres_per(_unit_in(band)) for band in per_band]
    if set(factors) - {None} == {1.0, 1e3}:
        in_nm = np.array(factors, float)
        columns |= {c: columns[c] * in_nm for c in ("wavelength", "fwhm") if c in columns}
        unit = "nm"
    return Claims(**columns, unit=unit)


def claims_of_names(names: Sequence[str | None]) -> Claims:
    """From names such as "376.44 Nanometers", "band 1 (0.4554 Micrometers)" or "Band_464"."""
    found = [
        re.findall(r"([0-9]+(?:\.[0-9]+)?(?:e[-+][0-9]+)?)[\s_]*([^\W\d_]*)", n or "")
        for n in names
    ]
    if not found or not all(found):
        return Claims()
    with_unit = [[float(n) * f for n, u in pairs if (f := _named_unit(u))] for pairs in found]
    if all(with_unit):
        return Claims([values[-1] for values in with_unit], unit="nm")
    values = np.array([float(pairs[-1][0]) for pairs in found])
    steps = np.abs(np.diff(values))
    if np.array_equal(values, np.round(values)):
        is_plausible = values.min() >= _LEAST_BARE_NM and len(steps) and np.median(steps) > 1
    else:
        in_nm = values * (1000 if values.max() < _MOST_BARE_NM / 1000 else 1)
        is_plausible = in_nm.min() >= _LEAST_BARE_NM and steps.any()
    return Claims(values) if is_plausible and values.max() <= _MOST_BARE_NM else Claims()


def normal_key(key: str) -> str:
    return " ".join(key.lower().replace("_", " ").split())


def split_list(text: str) -> list[str]:
    inner = text.strip().strip("{}[]").strip().removesuffix(",")
    return [item.strip() for item in inner.split(",")] if inner.strip() else []


def parse_numbers(text: str) -> Array | None:
    """The numbers of a list, or None if it holds anything else."""
    items = [part for item in split_list(text) for part in item.split() or [""]]
    if not all(re.fullmatch(rf"{NUMBER}|[-+]?(nan|inf)", item, re.IGNORECASE) for item in items):
        return None
    return np.array([float(item) for item in items])


def _unit_in(fields: Mapping[str, str]) -> str | None:
    return next((fields[key].strip("{} \n") for key in _UNIT_KEYS if fields.get(key)), None)


def _named_unit(word: str) -> float | None:
    # Single letters and metres in a name more likely mean a resolution, or nothing.
    factor = nanometres_per(word) if len(word) > 1 else None
    return factor if factor in (1.0, 1e3) else None


def _first_widths(claims: Sequence[Claims], centres_nm: Array) -> Array | None:
    for source in claims:
        if source.fwhm is not None:
            own = centres_nm if source.wavelength is None else source.wavelength
            is_micro = np.nanmax(own) < 100 or (
                source.wavelength is None and np.nanmax(source.fwhm) < 0.5
            )
            factor = nanometres_per(source.unit) or (1e3 if is_micro else 1.0)
            return np.round(np.asarray(source.fwhm) * factor, 9)
    return None
