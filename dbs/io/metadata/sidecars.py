"""Band metadata in files beside a raster: a header, or what its product comes with."""

import re
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np

from dbs.errors import InputError
from dbs.io.metadata.claims import NUMBER, Sidecar, claims_of_fields, describes, parse_numbers
from dbs.io.metadata.dlr import dlr_beside
from dbs.io.metadata.envi_header import find_header, is_envi, read_header
from dbs.io.metadata.missions import gains_beside
from dbs.io.metadata.stac import stac_beside
from dbs.io.storage.location import Location
from dbs.io.storage.text_files import read_text


def header_beside(image: Location, count: int, header: Location | None) -> Iterator[Sidecar]:
    header = header or find_header(image)
    if header is None:
        return
    if is_envi(header):
        fields = read_header(header)
        if describes(header, fields.get("bands", str(count)), count):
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


def products_beside(
    image: Location, count: int, dtype: np.dtype[Any], item: Location | None
) -> Iterator[Sidecar]:
    yield from dlr_beside(image, count, dtype)
    yield from stac_beside(image, count, item)
    yield from gains_beside(image, count, dtype)


def first_fill(
    own: tuple[Any, str], sidecars: Iterable[Sidecar], known: tuple[Any, str]
) -> tuple[Any, dict[str, str]]:
    """The first nodata value that is stated, and its provenance. Each comes with its origin."""
    fills = own, *((sidecar.nodata, sidecar.claims.origin) for sidecar in sidecars), known
    return next(((fill, {"nodata": by}) for fill, by in fills if fill is not None), (None, {}))
