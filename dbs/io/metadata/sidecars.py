"""Band metadata in files beside a raster: a header, a STAC item, or EnMAP's METADATA.XML."""

import posixpath
import re
from collections.abc import Iterator
from typing import Any, NamedTuple
from xml.etree import ElementTree

import numpy as np

from dbs.errors import InputError, warn
from dbs.io.metadata.claims import NUMBER, Claims, claims_of_fields, parse_numbers
from dbs.io.metadata.envi_header import find_header, is_envi, read_header
from dbs.io.storage.location import Location
from dbs.io.storage.text_files import parse_json, read_text

_ENMAP_FILL = -32768
_ENMAP_COLUMNS = {
    "wavelength": "wavelengthCenterOfBand",
    "fwhm": "FWHMOfBand",
    "scale": "GainOfBand",
    "offset": "OffsetOfBand",
}


class Sidecar(NamedTuple):
    file: Location
    claims: Claims
    nodata: Any = None


def header_beside(image: Location, count: int, header: Location | None) -> Iterator[Sidecar]:
    header = header or find_header(image)
    if header is None:
        return
    if is_envi(header):
        fields = read_header(header)
        if _describes(header, fields.get("bands", str(count)), count):
            yield Sidecar(
                header, claims_of_fields(fields, count, header), ignore_value(fields, header)
            )
        return
    # ESRI's kind, to which camera makers add a block of wavelengths.
    block = re.search(rf"^WAVELENGTHS((?:\s+{NUMBER})+)", read_text(header), re.I | re.M)
    yield Sidecar(
        header, claims_of_fields({"wavelength": block[1] if block else ""}, count, header)
    )


def ignore_value(fields: dict[str, str], name: object) -> float | int | None:
    text = fields.get("data ignore value", "none")
    if text.lower() == "none":
        return None
    values = parse_numbers(text)
    if values is None or len(np.unique(values)) != 1:
        raise InputError(f"'data ignore value' in {name} must be one number, not {text[:40]!r}.")
    # As an int where it is one: a float cannot hold the ends of the 64-bit types.
    return int(text) if re.fullmatch("-?[0-9]{1,20}", text) else float(values[0])


def products_beside(image: Location, count: int) -> Iterator[Sidecar]:
    yield from _enmap(image, count)
    for name in (f"{image.stem}.stac.json", f"{image.name}.stac.json", f"{image.stem}.json"):
        if (file := image.sibling(name)).is_file():
            yield from _stac(file, image, count)


def _enmap(image: Location, count: int) -> Iterator[Sidecar]:
    prefix, marker, _ = image.name.partition("SPECTRAL_IMAGE")
    files = [image.sibling(f"{prefix}METADATA.{ending}") for ending in ("XML", "xml") if marker]
    if (file := next((file for file in files if file.is_file()), None)) is None:
        return
    try:
        bands = ElementTree.fromstring(read_text(file)).findall(
            ".//{*}bandCharacterisation/{*}bandID"
        )
        bands.sort(key=lambda band: int(band.get("number", 0)))
        columns = {
            column: [float(band.findtext(f"{{*}}{tag}", "")) for band in bands]
            for column, tag in _ENMAP_COLUMNS.items()
            if bands and bands[0].find(f"{{*}}{tag}") is not None
        }
    except (ElementTree.ParseError, ValueError) as error:
        raise InputError(f"{file} cannot be read as EnMAP metadata: {error}.") from error
    # Level 1B keeps each detector in a file of its own.
    if "IMAGE_VNIR" in image.name or "IMAGE_SWIR" in image.name:
        part = slice(count) if "IMAGE_VNIR" in image.name else slice(-count, None)
        bands, columns = bands[part], {column: values[part] for column, values in columns.items()}
    if _describes(file, len(bands), count):
        yield Sidecar(file, Claims(**columns, unit="nm"), _ENMAP_FILL)


def _stac(file: Location, image: Location, count: int) -> Iterator[Sidecar]:
    try:
        item = parse_json(read_text(file), file)
    except InputError as error:
        warn(f"{error} It was ignored.")
        return
    if not isinstance(item, dict) or not {"stac_version", "properties", "assets"} & set(item):
        return
    assets = [
        asset
        for asset in item.get("assets", {}).values()
        if posixpath.basename(str(asset.get("href")).partition("?")[0]) == image.name
    ]
    # An asset that was renamed on download is still the only one with this many bands.
    others = [] if assets else list(item.get("assets", {}).values())
    holders = [*assets, item.get("properties", {}), *others]
    lists = [h[key] for h in holders for key in ("bands", "eo:bands", "raster:bands") if h.get(key)]
    fitting = [bands for bands in lists if len(bands) == count]
    if not lists or not _describes(file, len((fitting or lists)[0]), count):
        return

    def column(name: str, missing: float = np.nan) -> Any:
        for bands in fitting:
            values = [
                next((b[p + name] for p in ("", "eo:", "raster:") if p + name in b), None)
                for b in bands
            ]
            if any(value is not None for value in values):
                return np.array([missing if value is None else value for value in values], float)
        return None

    centres, widths, fills = (
        column("center_wavelength"),
        column("full_width_half_max"),
        column("nodata"),
    )
    claims = Claims(centres, widths, "um", scale=column("scale", 1), offset=column("offset", 0))
    yield Sidecar(file, claims, None if fills is None else fills[0])


def _describes(file: Location, stated: Any, count: int) -> bool:
    if str(stated) != str(count):
        warn(f"{file} describes {stated} bands and the scene has {count}, so it was ignored.")
    return str(stated) == str(count)
