"""Band metadata from a header's fields and from GDAL's tags."""

import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from dbs.errors import InputError, warn
from dbs.scene.bands import BandTable
from dbs.scene.wavelengths import nanometres_per, to_nanometres
from dbs.storage.location import Location

NUMBER = r"[-+]?(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?"

# GDAL names a band's place along a NetCDF or zarr dimension after that dimension.
_DIMENSIONS = ("wavelength", "wavelengths", "wl", "wvl", "lambda", "radiation wavelength")
_UNIT_KEYS = (
    *("wavelength units", "wavelength unit", "wavelengths units"),
    *(key for name in _DIMENSIONS for key in (f"{name}#units", f"dim {name} unit")),
)
_LIST_KEYS = {
    "wavelength": (
        *("wavelength", "wavelengths", "central wavelength", "center wavelength"),
        *(key for name in _DIMENSIONS for key in (f"netcdf dim {name}", f"dim {name} value")),
    ),
    "fwhm": ("fwhm",),
    "good": ("bbl", "good wavelengths", "good wavelength", "good band"),
    "scale": ("data gain values",),
    "offset": ("data offset values",),
    "reflectance scale": ("data reflectance gain values",),
    "reflectance offset": ("data reflectance offset values",),
}
_FLAGS = {"true": "1", "false": "0"}
# Bare whole numbers below this, or in steps of one, are band numbers and not nanometres.
_LEAST_BARE_NM = 300
_MOST_BARE_NM = 20_000


_IMAGERY_KEYS = {"CENTRAL_WAVELENGTH_UM": "wavelength", "FWHM_UM": "fwhm"}
# GDAL rounds the IMAGERY values that it derives from other tags to a whole nanometre.
_IMAGERY_ROUNDING_UM = 0.00051


@dataclass(frozen=True)
class BandMetadata:
    """Each column has an entry per band, or is None."""

    wavelength: Any = None
    fwhm: Any = None
    unit: Any = None
    good: Any = None
    scale: Any = None
    offset: Any = None
    origin: str = ""  #: who claims it, in words


class Sidecar(NamedTuple):
    file: Location
    metadata: BandMetadata
    nodata: Any = None


def band_table(
    count: int, sources: Iterable[BandMetadata], names: Sequence[str | None] = ()
) -> BandTable:
    """Each column from the first source that has it; the names are the last resort."""
    return band_table_and_origins(count, sources, names)[0]


def band_table_and_origins(
    count: int, sources: Iterable[BandMetadata], names: Sequence[str | None] = ()
) -> tuple[BandTable, dict[str, str]]:
    """Also says where the "wavelengths" and the "scale" came from, if there are any."""
    columns: dict[str, Any] = {}
    origins: dict[str, str] = {}
    metadata = [*sources, metadata_of_names(names)]
    for source in metadata:
        if columns.get("wavelength") is None:
            centres, widths = to_nanometres(source.wavelength, source.fwhm, source.unit)
            columns |= {"wavelength": centres, "fwhm": widths}
            origins |= {} if centres is None else {"wavelengths": source.origin}
        if columns.get("good") is None:
            columns["good"] = source.good
        # A scale and its offset belong together.
        is_scaled = source.scale is not None and np.any(np.asarray(source.scale) != 1)
        if "scale" not in columns and (is_scaled or np.any(source.offset)):
            columns |= {"scale": source.scale, "offset": source.offset}
            origins["scale"] = source.origin
    if columns["wavelength"] is not None and columns["fwhm"] is None:
        columns["fwhm"] = _first_widths(metadata, columns["wavelength"])
    if len(names) == count and any(names):
        columns["band_name"] = [name or "" for name in names]
    return BandTable.numbered(count, **columns), origins


def describes(file: Location, stated: Any, count: int) -> bool:
    """Whether a sidecar has the scene's number of bands; warns if not."""
    if str(stated) != str(count):
        warn(f"{file} describes {stated} bands and the scene has {count}, so it was ignored.")
    return str(stated) == str(count)


def metadata_of_fields(fields: Mapping[str, str], count: int, origin: object) -> BandMetadata:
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
        if (cell := first_bad_cell(fields[key])) is not None:
            problem += f" (it holds {cell[:40]!r})"
        if column.endswith(("scale", "offset")):
            raise InputError(f"{problem}; mend or remove it.")
        warn(f"{problem}, and was ignored.")
    columns |= _calibration(columns, fields.get("reflectance scale factor", ""), count)
    kept = {name: column for name, column in columns.items() if " " not in name}
    return BandMetadata(**kept, unit=_unit_in(fields), origin=getattr(origin, "name", str(origin)))


def _calibration(columns: Mapping[str, NDArray], factor: str, count: int) -> dict[str, Any]:
    """ENVI's gains to radiance or, failing those, to reflectance; then its divisor."""
    pairs = [(columns.get(f"{to}scale"), columns.get(f"{to}offset")) for to in ("", "reflectance ")]
    stated = [
        (scale, offset)
        for scale, offset in pairs
        if (scale is not None and (scale != 1).any()) or (offset is not None and offset.any())
    ]
    scale, offset = (stated or pairs)[0]
    divisor = parse_numbers(factor)
    # Beside both kinds of gain, the divisor belongs to the kind that is not used.
    if divisor is not None and len(divisor) == 1 and 0 < divisor[0] < np.inf and len(stated) < 2:
        scale = np.ones(count) if scale is None else scale
        # Gains of 0.0001 and a divisor of 10000 say one thing twice.
        if not np.allclose(scale * divisor[0], 1):
            scale, offset = scale / divisor[0], None if offset is None else offset / divisor[0]
    return {"scale": scale, "offset": offset}


def metadata_of_tags(tags: Sequence[Mapping[str, str]]) -> BandMetadata:
    """From the same keys, given band by band. A value may carry its unit."""
    per_band = [{normal_key(key): value for key, value in band.items()} for band in tags]
    unit = next(filter(None, map(_unit_in, per_band)), None)
    columns: dict[str, Any] = {}
    for column in ("wavelength", "fwhm", "good"):
        texts = [next((band[k] for k in _LIST_KEYS[column] if k in band), "") for band in per_band]
        texts = (
            [_FLAGS.get(text.strip().lower(), text) for text in texts]
            if column == "good"
            else texts
        )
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
    return BandMetadata(**columns, unit=unit)


def metadata_of_names(names: Sequence[str | None]) -> BandMetadata:
    """From names such as "376.44 Nanometers", "band 1 (0.4554 Micrometers)" or "Band_464"."""
    numbers = [
        re.findall(r"([0-9]+(?:\.[0-9]+)?(?:e[-+][0-9]+)?)[\s_]*([^\W\d_]*)", n or "")
        for n in names
    ]
    # A few layers among the bands, such as "Alpha" or "NDVI", have no wavelength.
    with_unit = [[float(n) * f for n, u in pairs if (f := _named_unit(u))] for pairs in numbers]
    if 2 * sum(map(bool, with_unit)) > len(numbers):
        centres = [values[-1] if values else np.nan for values in with_unit]
        return BandMetadata(centres, unit="nm", origin="the bands' names")
    if 2 * sum(map(bool, numbers)) <= len(numbers):
        return BandMetadata()
    every = np.array([float(pairs[-1][0]) if pairs else np.nan for pairs in numbers])
    values = every[~np.isnan(every)]
    steps = np.abs(np.diff(values))
    if np.array_equal(values, np.round(values)):
        is_plausible = values.min() >= _LEAST_BARE_NM and len(steps) and np.median(steps) > 1
    else:
        in_nm = values * (1000 if values.max() < _MOST_BARE_NM / 1000 else 1)
        is_plausible = in_nm.min() >= _LEAST_BARE_NM and steps.any()
    is_plausible = is_plausible and values.max() <= _MOST_BARE_NM
    return BandMetadata(every, origin="the bands' names") if is_plausible else BandMetadata()


def normal_key(key: str) -> str:
    return " ".join(key.lower().replace("_", " ").split())


def split_list(text: str) -> list[str]:
    inner = text.strip().strip("{}[]").strip().removesuffix(",")
    return [item.strip() for item in inner.split(",")] if inner.strip() else []


def parse_numbers(text: str) -> NDArray | None:
    """The numbers of a list, or None if it holds anything else."""
    items = [part for item in split_list(text) for part in item.split() or [""]]
    if not all(re.fullmatch(rf"{NUMBER}|[-+]?(nan|inf)", item, re.IGNORECASE) for item in items):
        return None
    return np.array([float(item) for item in items])


def first_bad_cell(text: str) -> str | None:
    return next(
        (item for item in split_list(text) if not item or parse_numbers(item) is None), None
    )


def _unit_in(fields: Mapping[str, str]) -> str | None:
    return next((fields[key].strip("{} \n") for key in _UNIT_KEYS if fields.get(key)), None)


def _named_unit(word: str) -> float | None:
    # Single letters and metres in a name more likely mean a resolution, or nothing.
    factor = nanometres_per(word) if len(word) > 1 else None
    return factor if factor in (1.0, 1e3) else None


def _first_widths(metadata: Sequence[BandMetadata], centres_nm: NDArray) -> NDArray | None:
    for source in metadata:
        if source.fwhm is not None:
            centres = centres_nm if source.wavelength is None else source.wavelength
            is_micro = np.nanmax(centres) < 100 or (
                source.wavelength is None and np.nanmax(source.fwhm) < 0.5
            )
            factor = nanometres_per(source.unit) or (1e3 if is_micro else 1.0)
            return np.round(np.asarray(source.fwhm) * factor, 9)
    return None


def metadata_of_dataset(dataset: Any, name: object) -> list[BandMetadata]:
    """In order of trust."""

    def per_band(domain: str | None) -> list[dict[str, str]]:
        return [dataset.tags(index, ns=domain) for index in dataset.indexes]

    renamed = [
        {new: tags[old] for old, new in _IMAGERY_KEYS.items() if old in tags}
        for tags in per_band("IMAGERY")
    ]
    imagery = replace(metadata_of_tags(renamed), unit="um", origin="the IMAGERY tags")
    shared = [
        replace(metadata_of_fields(dataset.tags(ns=ns), dataset.count, name), origin=origin)
        for ns, origin in (("ENVI", "the file's ENVI tags"), (None, "the file's tags"))
    ]
    unit = shared[0].unit or shared[1].unit
    of_bands = [metadata_of_tags(per_band(domain)) for domain in (None, "ENVI")]
    others = [replace(c, unit=c.unit or unit, origin="the bands' tags") for c in of_bands] + shared
    finer = [refined for metadata in others if (refined := _refinement(imagery, metadata))]
    calibration = BandMetadata(
        scale=dataset.scales, offset=dataset.offsets, origin="the bands' tags"
    )
    return [calibration, *finer, imagery, *others]


def _refinement(imagery: BandMetadata, other: BandMetadata) -> BandMetadata | None:
    """`other`, with its unit settled, if it gives the same wavelengths as IMAGERY does."""
    if imagery.wavelength is None or other.wavelength is None:
        return None
    for unit, per_um in (("um", 1), ("nm", 1000)):
        if np.allclose(
            other.wavelength / per_um, imagery.wavelength, 0, _IMAGERY_ROUNDING_UM, True
        ):
            return BandMetadata(other.wavelength, other.fwhm, unit, origin=other.origin)
    return None
