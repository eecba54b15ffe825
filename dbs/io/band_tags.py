"""Band metadata from a header's fields and from GDAL's tags.

Each kind of metadata comes from the first place that has it. For a GDAL raster those are: the
IMAGERY domain (or other tags within 0.5 nm of it, as GDAL rounds it); band tags; the ENVI domain,
per band and then per file; an ISIS label; the sidecars; band descriptions; and a VRT's sources. For
ENVI: the header, the sidecars, band names, and only then .aux.xml, which is often stale.

Physical value = stored value × scale + offset. ENVI's ``data gain values`` come before its
reflectance gains. ``reflectance scale factor`` divides the result, unless the gains are just its
inverse or the header states both kinds. A list of the wrong length is ignored with a warning, but
gains or offsets of the wrong length are an error.
"""

import json
import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from dbs.errors import InputError, warn
from dbs.scene.axes import WAVELENGTH_NAMES
from dbs.scene.band_metadata import SYNONYMS, BandMetadata
from dbs.scene.wavelengths import nanometres_per

NUMBER = r"[-+]?(?:[0-9]+(?:\.[0-9]*)?|\.[0-9]+)(?:[eE][-+]?[0-9]+)?"

_UNIT_KEYS = (
    *("wavelength units", "wavelength unit", "wavelengths units"),
    *(
        key
        for name in (*WAVELENGTH_NAMES, "radiation wavelength")
        for key in (f"{name}#units", f"dim {name} unit")
    ),
)
_LIST_KEYS = {
    column: [name.replace("_", " ") for name in SYNONYMS[column]] for column in SYNONYMS
} | {
    "scale": ["data gain values"],
    "offset": ["data offset values"],
    "reflectance scale": ["data reflectance gain values"],
    "reflectance offset": ["data reflectance offset values"],
}
_FLAGS = {"true": "1", "false": "0"}


_IMAGERY_KEYS = {"CENTRAL_WAVELENGTH_UM": "wavelength", "FWHM_UM": "fwhm"}
# GDAL rounds the IMAGERY values that it derives from other tags to a whole nanometre.
_IMAGERY_ROUNDING_UM = 0.00051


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
            if column == "reflectance scale" and not values.all():
                warn(f"'{key}' in {origin} holds a zero, and was ignored.")
                continue
            columns[column] = values
            continue
        if key != keys[0] and len(split_list(fields[key])) == 1:
            continue  # One value under a rarer name, such as lambda, is some other thing.
        problem = f"'{key}' in {origin} is not a list of {count} numbers, one per band"
        if (cell := first_bad_cell(fields[key])) is not None:
            problem += f" (it holds {cell[:40]!r})"
        if column in ("scale", "offset"):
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
    return [calibration, *finer, imagery, *others, *_of_isis_label(dataset)]


def _of_isis_label(dataset: Any) -> list[BandMetadata]:
    """GDAL makes tags of the BandBin group only if it has a unit."""
    if getattr(dataset, "driver", None) != "ISIS3":
        return []
    # rasterio takes the JSON for a tag, and splits it at its first colon.
    label = "".join(f"{key}:{value}" for key, value in dataset.tags(ns="json:ISIS3").items())
    try:
        group = json.loads(label)["IsisCube"]["BandBin"]
    except (ValueError, KeyError):
        return []
    keys = {"Center": "wavelength", "Width": "fwhm"}
    fields = {new: str(group[old]) for old, new in keys.items() if isinstance(group.get(old), list)}
    return [metadata_of_fields(fields, dataset.count, "the label's BandBin group")]


def _refinement(imagery: BandMetadata, other: BandMetadata) -> BandMetadata | None:
    """`other`, with its unit settled, if it gives the same wavelengths as IMAGERY does."""
    if imagery.wavelength is None or other.wavelength is None:
        return None
    for unit, per_um in (("um", 1), ("nm", 1000)):
        if np.allclose(
            other.wavelength / per_um, imagery.wavelength, 0, _IMAGERY_ROUNDING_UM, True
        ):
            return BandMetadata(
                wavelength=other.wavelength, fwhm=other.fwhm, unit=unit, origin=other.origin
            )
    return None
