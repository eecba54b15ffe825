"""The METADATA.XML of DLR's EnMAP and DESIS products."""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, Self
from xml.etree import ElementTree

import numpy as np

from dbs.errors import InputError, warn
from dbs.io.metadata.claims import Claims, Sidecar
from dbs.io.storage.location import Location
from dbs.io.storage.text_files import read_text

IMAGE_MARK = "SPECTRAL_IMAGE"
METADATA_MARK = "METADATA.XML"

_SIGNED_FILL = -32768
# EnMAP's name for each, then DESIS's.
_COLUMNS = {
    "wavelength": ("wavelengthCenterOfBand",),
    "fwhm": ("FWHMOfBand", "wavelengthWidthOfBand"),
    "scale": ("GainOfBand", "gainOfBand"),
    "offset": ("OffsetOfBand", "offsetOfBand"),
}
_ENMAP_TYPES = {"L1B": "uint16", "L1C": "uint16", "L2A": "int16"}


@dataclass(frozen=True)
class Metadata:
    count: int
    columns: dict[str, list[float]]
    level: str
    dtypes: tuple[str, ...]  #: what the product's own images may hold
    vnir_count: int | None
    background: float | None

    @classmethod
    def parse(cls, text: str, name: object) -> Self:
        try:
            root = ElementTree.fromstring(text.lstrip())
            enmap = root.findall(".//{*}bandCharacterisation/{*}bandID")
            bands = enmap or root.findall(".//{*}bandCharacterisation/{*}band")
            bands.sort(key=lambda b: int(b.get("number") or b.findtext("{*}bandNumber") or 0))
            columns = {
                column: [float(band.findtext(f"{{*}}{tag}", "")) for band in bands]
                for column, tags in _COLUMNS.items()
                for tag in tags
                if bands and bands[0].find(f"{{*}}{tag}") is not None
            }
            vnir, background, level = (
                root.findtext(f".//{{*}}{tag}", "").strip()
                for tag in ("numberOfVNIRBands", "backgroundValue", "level")
            )
            numbers = int(vnir) if vnir else None, float(background) if background else None
        except (ElementTree.ParseError, ValueError) as error:
            raise InputError(
                f"{name} cannot be read as EnMAP or DESIS metadata: {error}. Download it again, "
                "or move it away to read the image without it."
            ) from error
        level = level or next(iter(re.findall("L1B|L1C|L2A", str(name))[-1:]), "")
        dtypes = (_ENMAP_TYPES[level],) if enmap and level in _ENMAP_TYPES else ("int16", "uint16")
        return cls(len(bands), columns, level, dtypes, *numbers)

    def bands_of(self, image_name: str, count: int) -> range:
        """Level 1B keeps each detector in a file of its own."""
        if count != self.count and f"{IMAGE_MARK}_VNIR" in image_name.upper():
            return range(self.vnir_count or min(count, self.count))
        if count != self.count and f"{IMAGE_MARK}_SWIR" in image_name.upper():
            return range(self.vnir_count or max(self.count - count, 0), self.count)
        return range(self.count)

    def fill(self, dtype: np.dtype[Any]) -> float:
        # Level 2A states a background of 0, which is a reflectance that occurs.
        if dtype.kind == "i" and (self.level == "L2A" or not self.background):
            return _SIGNED_FILL
        return self.background or 0


def dlr_beside(image: Location, count: int, dtype: np.dtype[Any]) -> Iterator[Sidecar]:
    prefix, marker, _ = image.name.partition(IMAGE_MARK)
    files = [image.sibling(f"{prefix}METADATA.{ending}") for ending in ("XML", "xml") if marker]
    if (file := next((file for file in files if file.is_file()), None)) is None:
        return
    metadata = Metadata.parse(read_text(file), file)
    bands = metadata.bands_of(image.name, count)
    if len(bands) != count or dtype.name not in metadata.dtypes:
        listing = f"--wavelengths {file}" if count == metadata.count else "--wavelengths FILE"
        warn(
            f"{file.name} describes {len(bands)} bands of {' or '.join(metadata.dtypes)} and "
            f"{image.name} has {count} of {dtype.name}, so it was ignored. To state the "
            f"wavelengths, give {listing}."
        )
        return
    columns: dict[str, Any] = {
        name: values[bands.start : bands.stop] for name, values in metadata.columns.items()
    }
    yield Sidecar(file, Claims(**columns, unit="nm", origin=file.name), metadata.fill(dtype))
