"""ENVI: BSQ, BIL and BIP. Read here, as GDAL drops long header lines and pads short files."""

from contextlib import suppress

from rasterio.errors import RasterioIOError

from dbs.errors import warn
from dbs.io.metadata.claims import (
    Claims,
    band_table_and_origins,
    claims_of_fields,
    claims_of_names,
    split_list,
)
from dbs.io.metadata.envi_header import (
    Layout,
    find_header,
    has_own_format,
    is_envi,
    is_library,
    read_header,
)
from dbs.io.metadata.gdal_tags import claims_of_dataset
from dbs.io.metadata.map_info import read_grid
from dbs.io.metadata.missions import known_fill
from dbs.io.metadata.sidecars import first_fill, ignore_value, products_beside
from dbs.io.readers.interface import Hints, Reader, StoredScene
from dbs.io.readers.shared.raw import RawSource
from dbs.io.readers.shared.stacks import alpha_positions, with_alpha
from dbs.io.storage.gdal_datasets import open_dataset
from dbs.io.storage.location import Location
from dbs.scene.bands import check_band_count
from dbs.scene.table import Table

#: Lists the names of a spectral library's spectra, which are the scene's rows.
SPECTRA_NAMES = "spectra_names"


def accepts(location: Location, head: bytes) -> bool:
    if has_own_format(head) or not location.is_file():
        return False
    header = find_header(location)
    return header is not None and is_envi(header)


def read(location: Location, hints: Hints) -> StoredScene:
    header = hints.header or find_header(location)
    assert header is not None
    fields = read_header(header)
    layout = Layout.of(fields, header)
    count = layout.shape[0]
    check_band_count(count)

    # The first bytes decide: a header often keeps its flag after the file is unpacked.
    may_be_gzipped = fields.get("file compression", "0") != "0" or location.suffix == ".gz"
    is_gzipped = may_be_gzipped and location.head(3) == b"\x1f\x8b\x08"
    source = RawSource(location, layout.shape, layout.dtype, layout.axes, layout.offset, is_gzipped)
    if not is_gzipped:
        source.check_size(size := location.size())
        if size > source.expected_size:
            warn(
                f"{location} has {size} bytes and its header describes {source.expected_size}; "
                "the rest was ignored. Check that the header belongs to it."
            )

    names, sidecars = (
        split_list(fields.get("band names", "")),
        list(products_beside(location, count, source.dtype, hints.item)),
    )
    names = names if len(names) == count else []
    claims = [claims_of_fields(fields, count, header), *(sidecar.claims for sidecar in sidecars)]
    if all(source.wavelength is None for source in (*claims, claims_of_names(names))):
        claims += _claims_of_aux_file(location)
    own_fill = ignore_value(fields, header), header.name
    nodata, fill_origin = first_fill(own_fill, sidecars, known_fill(location, source.dtype, {}))
    bands, origins = band_table_and_origins(count, claims, names)
    spectra = [" ".join(name.split()) for name in split_list(fields.get("spectra names", ""))]
    is_named, table = len(spectra) == layout.shape[1], None
    if is_library(fields):
        table = Table.named(spectra) if is_named else Table.bare(layout.shape[1])
    stored = StoredScene(
        source,
        bands,
        (location, header, *(sidecar.file for sidecar in sidecars)),
        read_grid({} if is_library(fields) else fields, header),
        nodata,
        attributes={SPECTRA_NAMES: spectra} if is_named else {},
        loads_whole=is_gzipped,
        provenance=origins | fill_origin,
        table=table,
    )
    return with_alpha(stored, alpha_positions(names))


def _claims_of_aux_file(location: Location) -> list[Claims]:
    """Wavelengths only, and only where the header has none: an .aux.xml is often stale."""
    if location.sibling(f"{location.name}.aux.xml").is_file():
        with suppress(RasterioIOError), open_dataset(location) as dataset:
            return [
                Claims(c.wavelength, c.fwhm, c.unit, origin=f"{location.name}.aux.xml")
                for c in claims_of_dataset(dataset, location)
            ]
    return []


READER = Reader(accepts, read, order=5)
