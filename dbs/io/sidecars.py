"""What lies beside a raster: a header, EnMAP's or DESIS's XML, a STAC item, or AVIRIS's gains.

They count in that order, and Hyperion's MTL file last. An image with another band count or dtype
than its XML describes has been processed since, so the XML is ignored. Some products imply a nodata
value: EnMAP and DESIS 0 for uint16 and -32768 for int16, AVIRIS Classic -50, and CRISM 65535.
"""

import posixpath
import re
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple, Self
from urllib.parse import unquote
from xml.etree import ElementTree

import numpy as np

from dbs.errors import InputError, warn
from dbs.io.band_tags import NUMBER, metadata_of_fields, parse_numbers
from dbs.io.envi_header import find_header, is_envi, read_header
from dbs.scene.band_metadata import BandMetadata
from dbs.storage.location import Location
from dbs.storage.text import parse_json, read_text

IMAGE_MARK = "SPECTRAL_IMAGE"
METADATA_MARK = "METADATA.XML"

_SIGNED_FILL = -32768
# EnMAP's name for each, then DESIS's.
_DLR_COLUMNS = {
    "wavelength": ("wavelengthCenterOfBand",),
    "fwhm": ("FWHMOfBand", "wavelengthWidthOfBand"),
    "scale": ("GainOfBand", "gainOfBand"),
    "offset": ("OffsetOfBand", "offsetOfBand"),
}
_ENMAP_TYPES = {"L1B": "uint16", "L1C": "uint16", "L2A": "int16"}


StacFields = dict[str, Any]

_BAND_LISTS = ("bands", "eo:bands", "raster:bands")


_AVIRIS_RADIANCE = r"f\d{6}t\d\dp\d\d_?r\d\d.*rdn.*img"
# Files that share a flight line's name, and hold something else than its radiance.
_NOT_RADIANCE = r"rfl|refl|corr|glt|igm|obs|h2o"
_AVIRIS_FILL = -50
_CRISM_NAME = r"(frt|frs|hrl|hrs|ato|atu|ffc|msp|msw|msv|hsp|hsv)[0-9a-f]{8}_"
_CRISM_FILL = 65535
_HYPERION_VNIR_BANDS = 70


class Sidecar(NamedTuple):
    file: Location
    metadata: BandMetadata
    nodata: Any = None


def header_beside(image: Location, count: int, header: Location | None) -> Iterator[Sidecar]:
    header = header or find_header(image)
    if header is None:
        return
    if is_envi(header):
        fields = read_header(header)
        if describes(header, fields.get("bands", str(count)), count):
            yield Sidecar(
                header, metadata_of_fields(fields, count, header), ignore_value(fields, header)
            )
        return
    # ESRI's kind, to which camera makers add a block of wavelengths.
    block = re.search(rf"^WAVELENGTHS((?:\s+{NUMBER})+)", read_text(header), re.I | re.M)
    yield Sidecar(
        header, metadata_of_fields({"wavelength": block[1] if block else ""}, count, header)
    )


def describes(file: Location, stated: Any, count: int) -> bool:
    """Whether a sidecar has the scene's number of bands; warns if not."""
    if str(stated) != str(count):
        warn(f"{file} describes {stated} bands and the scene has {count}, so it was ignored.")
    return str(stated) == str(count)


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
    yield from hyperion_beside(image, count, dtype)


def first_fill(
    declared: tuple[Any, str], sidecars: Iterable[Sidecar], known: tuple[Any, str]
) -> tuple[Any, dict[str, str]]:
    """The first nodata value that is stated, and its provenance. Each comes with its origin."""
    fills = declared, *((sidecar.nodata, sidecar.metadata.origin) for sidecar in sidecars), known
    return next(((fill, {"nodata": by}) for fill, by in fills if fill is not None), (None, {}))


@dataclass(frozen=True)
class DlrMetadata:
    """The METADATA.XML of DLR's EnMAP and DESIS products."""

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
                for column, tags in _DLR_COLUMNS.items()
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
    metadata = DlrMetadata.parse(read_text(file), file)
    bands = metadata.bands_of(image.name, count)
    if len(bands) != count or dtype.name not in metadata.dtypes:
        listing = file if count == metadata.count else "FILE"
        warn(
            f"{file.name} describes {len(bands)} bands of {' or '.join(metadata.dtypes)} and "
            f"{image.name} has {count} of {dtype.name}, so it was ignored. To state the "
            f"wavelengths, give `wavelengths=` {listing}."
        )
        return
    columns: dict[str, Any] = {
        name: values[bands.start : bands.stop] for name, values in metadata.columns.items()
    }
    yield Sidecar(file, BandMetadata(**columns, unit="nm", origin=file.name), metadata.fill(dtype))


def read_stac_item(file: Location) -> StacFields | None:
    """Of STAC 1.0 or 1.1; None for JSON of another kind."""
    item = parse_json(read_text(file), file)
    is_item = isinstance(item, dict) and {"stac_version", "properties", "assets"} & set(item)
    return item if is_item else None


def assets_of(item: StacFields) -> dict[str, StacFields]:
    assets = item.get("assets")
    listed = assets.items() if isinstance(assets, dict) else ()
    return {key: asset for key, asset in listed if isinstance(asset, dict)}


def file_name(asset: StacFields) -> str:
    return posixpath.basename(str(asset.get("href")).partition("?")[0])


def band_lists(*holders: StacFields) -> list[list[StacFields]]:
    return [holder[key] for holder in holders for key in _BAND_LISTS if holder.get(key)]


def stac_field(name: str, *holders: StacFields) -> Any:
    """A field, with or without its extension's prefix, from the first holder that has it."""
    values = (holder.get(prefix + name) for holder in holders for prefix in ("", "eo:", "raster:"))
    return next((value for value in values if value is not None and value != "null"), None)


def stac_beside(image: Location, count: int, given: Location | None) -> Iterator[Sidecar]:
    names = f"{image.stem}.stac.json", f"{image.name}.stac.json", f"{image.stem}.json"
    for file in [given] if given else map(image.sibling, names):
        try:
            item = read_stac_item(file) if file.is_file() else None
        except InputError as error:
            warn(f"{error} It was ignored.")
            continue
        if item is not None:
            yield from _stac_sidecar(file, item, image, count)


def _stac_sidecar(
    file: Location, item: StacFields, image: Location, count: int
) -> Iterator[Sidecar]:
    assets, properties = list(assets_of(item).values()), item.get("properties") or {}
    named = [a for a in assets if image.name in (file_name(a), unquote(file_name(a)))]
    # An asset that was renamed on download is still the only one with this many bands.
    alike = [a for a in assets if any(len(bands) == count for bands in band_lists(a))]
    image_assets = named or (alike if len(alike) == 1 else [])
    lists = band_lists(*image_assets, properties)
    fitting = [bands for bands in lists if len(bands) == count]
    # The item's list may span several assets, but an asset's own must fit its file.
    others = band_lists(*image_assets) if image_assets else lists or band_lists(*assets)
    if not fitting and others and not describes(file, len(others[0]), count):
        return
    if not (image_assets or fitting):
        return

    def column(name: str, missing: float = np.nan) -> Any:
        """What all bands share stands once, on the asset or the item."""
        shared = stac_field(name, *image_assets, properties)
        values = [stac_field(name, *(bands[n] for bands in fitting)) for n in range(count)]
        if shared is None and all(value is None for value in values):
            return None
        default = missing if shared is None else shared
        try:
            return np.array([float(default if value is None else value) for value in values])
        except (TypeError, ValueError) as error:
            raise InputError(f"'{name}' in {file} must be a number: {error}.") from error

    centres, widths = column("center_wavelength"), column("full_width_half_max")
    scale, offset, fills = column("scale", 1), column("offset", 0), column("nodata")
    metadata = BandMetadata(
        wavelength=centres,
        fwhm=widths,
        unit="um",
        scale=scale,
        offset=offset,
        origin=f"the STAC item {file.name}",
    )
    yield Sidecar(file, metadata, None if fills is None else fills[np.isnan(fills).argmin()])


def known_fill(
    image: Location, dtype: np.dtype[Any], tags: Mapping[str, str]
) -> tuple[int | None, str]:
    """The fill that the image's mission uses without declaring it, and its origin in words."""
    name = image.name.lower()
    label = " ".join(tags.get(key, "") for key in ("INSTRUMENT_ID", "DATA_SET_ID"))
    if dtype.kind == "f" and ("CRISM" in label.upper() or re.match(_CRISM_NAME, name)):
        return _CRISM_FILL, "CRISM's convention"
    if (
        dtype.name == "int16"
        and re.match(_AVIRIS_RADIANCE, name)
        and not re.search(_NOT_RADIANCE, name)
    ):
        return _AVIRIS_FILL, "AVIRIS Classic's convention"
    return None, ""


def gains_beside(image: Location, count: int, dtype: np.dtype[Any]) -> Iterator[Sidecar]:
    """AVIRIS Classic's divisors, in a file that is named by the start of the image's name."""
    if dtype.name != "int16":
        return
    cuts = [match.start() for match in re.finditer(r"[._]|$", image.name)]
    files = (
        image.sibling(image.name[:cut] + ending)
        for cut in reversed(cuts)
        for ending in (".gain", "_gain")
        if cut and not re.search(_NOT_RADIANCE, image.name[cut:].lower())
    )
    # Each guess costs a request on a remote store, so other sensors' files get only their own name.
    if not re.search("rdn|img", image.name.lower()):
        files = (image.sibling(f"{stem}.gain") for stem in (image.name, image.stem))
    if (file := next((file for file in files if file.is_file()), None)) is None:
        return
    divisors = _divisors(file)
    if len(divisors) != count:
        warn(
            f"{file} lists {len(divisors)} gains for the scene's {count} bands, so it was ignored."
        )
        return
    yield Sidecar(file, BandMetadata(scale=1 / np.array(divisors), origin=file.name))


def _divisors(file: Location) -> list[float]:
    """In the order of the band numbers, which follow them on each line."""
    rows = []
    for number, line in enumerate(read_text(file).split("\n"), 1):
        if not line.strip() or line.lstrip().startswith(("#", ";")):
            continue
        values = parse_numbers(line)
        if values is None or len(values) not in (1, 2) or not 0 < values[0] < np.inf:
            raise InputError(
                f"Line {number} of {file}, {line[:40]!r}, is not a gain and a band number; mend "
                "it, or move the file away to read the image without gains."
            )
        rows.append((values[1] if len(values) == 2 else number, float(values[0])))
    return [divisor for _, divisor in sorted(rows)]


def hyperion_beside(image: Location, count: int, dtype: np.dtype[Any]) -> Iterator[Sidecar]:
    """The divisor to radiance of one band's file, which the MTL file states per spectrometer."""
    match = re.fullmatch(r"(EO1H\w+)_B(\d{3})(_L1\w*)\.TIF", image.name, re.IGNORECASE)
    if not (match and count == 1 and dtype.name == "int16"):
        return
    files = (image.sibling(f"{match[1]}_MTL{match[3]}.{ending}") for ending in ("TXT", "txt"))
    if file := next(filter(Location.is_file, files), None):
        spectrometer = "VNIR" if int(match[2]) <= _HYPERION_VNIR_BANDS else "SWIR"
        stated = re.search(rf"SCALING_FACTOR_{spectrometer}\s*=\s*({NUMBER})", read_text(file))
        if stated and float(stated[1]) > 0:
            yield Sidecar(file, BandMetadata(scale=[1 / float(stated[1])], origin=file.name))
