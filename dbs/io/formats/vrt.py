"""The band metadata of a VRT's sources, which gdalbuildvrt has long left out."""

from collections.abc import Iterator
from contextlib import suppress
from typing import Any
from xml.etree import ElementTree

import numpy as np

from dbs.errors import InputError, collecting_warnings, warn
from dbs.io.formats.base import Hints, read_stored
from dbs.scene.band_metadata import NEUTRAL, BandMetadata
from dbs.scene.bands import BandTable, same_band_within
from dbs.storage.location import Location

# Of a band's sources, so that a mosaic of thousands of tiles opens soon.
_MOST_ASKED = 16
_COLUMNS = ("wavelength", "fwhm", "good")


def metadata_of_sources(mosaic: Location, dataset: Any, hints: Hints) -> Iterator[BandMetadata]:
    """Nothing, unless those that state wavelengths agree on them."""
    if mosaic.url in hints.mosaics:
        return
    root = ElementTree.fromstring(dataset.tags(ns="xml:VRT")["xml:VRT"])
    sources = [_spread(list(_sources_of(band, root))) for band in root.findall("VRTRasterBand")]
    inner = Hints(mosaics=(*hints.mosaics, mosaic.url))
    names = {name for of_band in sources for name, _ in of_band}
    tables = {name: _table_of(mosaic, name, inner) for name in names}
    stated: list[list[tuple[Any, int]]] = [
        [(table, at) for name, at in of_band if (table := tables[name]) and at < len(table)]
        for of_band in sources
    ]
    if not any(stated):
        return
    columns = {name: np.array([_first(each, name) for each in stated]) for name in _COLUMNS}
    spread = max(np.ptp([table.wavelength[at] for table, at in each]) for each in stated if each)
    if spread > same_band_within(columns["wavelength"]):
        warn(f"{mosaic} has no wavelengths, as those of its sources differ by {spread:g} nm.")
        return
    known: dict[str, Any] = {
        n: column
        for n, column in columns.items()
        if not np.allclose(column, NEUTRAL[n], equal_nan=True)
    }
    yield BandMetadata(**known, unit="nm", origin="the VRT's sources")


def _sources_of(band: ElementTree.Element, root: ElementTree.Element) -> Iterator[tuple[str, int]]:
    """Each file's name, and the position of the band that is taken from it."""
    if band.get("subClass") == "VRTDerivedRasterBand":
        return
    pairs = [(each.findtext("SourceFilename"), each.findtext("SourceBand")) for each in band]
    if (warp := root.find("GDALWarpOptions")) is not None:
        mappings = warp.findall(f"BandList/BandMapping[@dst='{band.get('band')}']")
        pairs += [(warp.findtext("SourceDataset"), each.get("src")) for each in mappings]
    yield from ((name, int(n) - 1) for name, n in pairs if name and n and n.isdigit())


def _spread(sources: list[tuple[str, int]]) -> list[tuple[str, int]]:
    return sources[:: max(1, -(-len(sources) // _MOST_ASKED))]


def _table_of(mosaic: Location, name: str, hints: Hints) -> BandTable | None:
    """None unless it has wavelengths. No name makes dbs contact another host."""
    if "://" in name or "::" in name or name.startswith("/vsi"):
        return None
    if name.startswith("/") and not mosaic.is_local:
        return None
    with suppress(InputError), collecting_warnings([]):
        file = Location.of(name) if name.startswith("/") else mosaic.sibling(name)
        bands = read_stored(file, hints).bands
        return None if bands.wavelength is None else bands
    return None


def _first(stated: list[tuple[Any, int]], name: str) -> Any:
    columns = ((getattr(table, name), at) for table, at in stated)
    return next((column[at] for column, at in columns if column is not None), NEUTRAL[name])
