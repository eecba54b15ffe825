"""STAC items, of versions 1.0 and 1.1."""

import posixpath
from collections.abc import Iterator
from typing import Any
from urllib.parse import unquote

import numpy as np

from dbs.errors import InputError, warn
from dbs.io.metadata.claims import Claims, Sidecar, describes
from dbs.io.storage.location import Location
from dbs.io.storage.text_files import parse_json, read_text

Fields = dict[str, Any]

_BAND_LISTS = ("bands", "eo:bands", "raster:bands")


def read_item(file: Location) -> Fields | None:
    """None for JSON of another kind."""
    item = parse_json(read_text(file), file)
    is_item = isinstance(item, dict) and {"stac_version", "properties", "assets"} & set(item)
    return item if is_item else None


def assets_of(item: Fields) -> dict[str, Fields]:
    assets = item.get("assets")
    listed = assets.items() if isinstance(assets, dict) else ()
    return {key: asset for key, asset in listed if isinstance(asset, dict)}


def file_name(asset: Fields) -> str:
    return posixpath.basename(str(asset.get("href")).partition("?")[0])


def band_lists(*holders: Fields) -> list[list[Fields]]:
    return [holder[key] for holder in holders for key in _BAND_LISTS if holder.get(key)]


def stated(name: str, *holders: Fields) -> Any:
    """A field, with or without its extension's prefix, from the first holder that has it."""
    values = (holder.get(prefix + name) for holder in holders for prefix in ("", "eo:", "raster:"))
    return next((value for value in values if value is not None), None)


def stac_beside(image: Location, count: int, given: Location | None) -> Iterator[Sidecar]:
    names = f"{image.stem}.stac.json", f"{image.name}.stac.json", f"{image.stem}.json"
    for file in [given] if given else map(image.sibling, names):
        try:
            item = read_item(file) if file.is_file() else None
        except InputError as error:
            warn(f"{error} It was ignored.")
            continue
        if item is not None:
            yield from _sidecar(file, item, image, count)


def _sidecar(file: Location, item: Fields, image: Location, count: int) -> Iterator[Sidecar]:
    assets, properties = list(assets_of(item).values()), item.get("properties") or {}
    named = [a for a in assets if image.name in (file_name(a), unquote(file_name(a)))]
    # An asset that was renamed on download is still the only one with this many bands.
    alike = [a for a in assets if any(len(bands) == count for bands in band_lists(a))]
    own = named or (alike if len(alike) == 1 else [])
    lists = band_lists(*own, properties)
    fitting = [bands for bands in lists if len(bands) == count]
    # The item's list may span several assets, but an asset's own must fit its file.
    others = band_lists(*own) if own else lists or band_lists(*assets)
    if not fitting and others and not describes(file, len(others[0]), count):
        return
    if not (own or fitting):
        return

    def column(name: str, missing: float = np.nan) -> Any:
        """What all bands share stands once, on the asset or the item."""
        shared = stated(name, *own, properties)
        values = [stated(name, *(bands[n] for bands in fitting)) for n in range(count)]
        if shared is None and all(value is None for value in values):
            return None
        default = missing if shared is None else shared
        try:
            return np.array([float(default if value is None else value) for value in values])
        except (TypeError, ValueError) as error:
            raise InputError(f"'{name}' in {file} must be a number: {error}.") from error

    centres, widths = column("center_wavelength"), column("full_width_half_max")
    scale, offset, fills = column("scale", 1), column("offset", 0), column("nodata")
    claims = Claims(centres, widths, "um", None, scale, offset, f"the STAC item {file.name}")
    yield Sidecar(file, claims, None if fills is None else fills[np.isnan(fills).argmin()])
