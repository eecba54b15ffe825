"""A product that is named by its metadata: EnMAP's or DESIS's XML, or a STAC item.

A STAC item's scene is its asset with wavelengths, or its one-band assets in order of wavelength.
Links to other hosts are not followed, so those files must be put beside the item.
"""

import posixpath
import re
from dataclasses import replace
from urllib.parse import unquote, urlsplit

from dbs.errors import InputError, check_choice, warn
from dbs.io.formats.base import Hints, Reader, StoredScene, read_stored
from dbs.io.formats.stacks import stack_scenes
from dbs.io.sidecars import (
    IMAGE_MARK,
    METADATA_MARK,
    StacFields,
    assets_of,
    band_lists,
    file_name,
    read_stac_item,
    stac_field,
)
from dbs.storage.location import Location
from dbs.storage.text import decode

_IMAGE_ENDING = r"(_VNIR|_SWIR)?(_COG)?\.((?:GEO)?TIFF?|BSQ|BIL|BIP|JP2)"
_SIDE_ROLES = {"thumbnail", "overview", "visual", "metadata", "quality", "cloud", "data-mask"}


def is_dlr_metadata(location: Location) -> bool:
    return location.name.upper().endswith(METADATA_MARK)


def accepts(location: Location, head: bytes) -> bool:
    if is_dlr_metadata(location) and b"<VRTDataset" not in head:
        return bool(_dlr_images(location)) or location.name.startswith(("ENMAP", "DESIS"))
    is_json = location.suffix in (".json", ".geojson") and decode(head).lstrip().startswith("{")
    return is_json and bool(assets_of(read_stac_item(location) or {}))


def read(location: Location, hints: Hints) -> StoredScene:
    return (_read_dlr if is_dlr_metadata(location) else _read_stac)(location, hints)


def _dlr_images(metadata: Location) -> dict[str, Location]:
    """The product's own images by detector, and none that a user has made of them."""
    start = metadata.name[: -len(METADATA_MARK)] + IMAGE_MARK
    pattern = re.compile(re.escape(start) + _IMAGE_ENDING, re.IGNORECASE)
    matches = ((pattern.fullmatch(file.name), file) for file in metadata.parent.children())
    return {(match[1] or "").upper(): file for match, file in matches if match}


def _read_dlr(metadata: Location, hints: Hints) -> StoredScene:
    images = _dlr_images(metadata)
    if "" in images:
        return read_stored(images[""], hints)
    if not images:
        raise InputError(f"No {IMAGE_MARK} of its own lies beside {metadata}; give the image.")
    if len(images) == 1:
        (image,) = images.values()
        warn(f"Only one detector's image lies beside {metadata.name}; {image.name} was read alone.")
        return read_stored(image, hints)
    vnir, swir = (read_stored(images[detector], hints) for detector in ("_VNIR", "_SWIR"))
    warn(
        "Level 1B's VNIR and SWIR images were joined pixel by pixel, though only later levels "
        "align them; give either image to read it alone."
    )
    return stack_scenes([vnir, replace(swir, place=vnir.place)])


def _read_stac(file: Location, hints: Hints) -> StoredScene:
    assets = assets_of(read_stac_item(file) or {})
    if hints.variable in assets:
        keys, hints = [str(hints.variable)], replace(hints, variable=None)
    else:
        keys = _spectral_keys(assets)
    hints = replace(hints, item=file)
    if len(keys) == 1:
        return read_stored(_locate(file, assets[keys[0]]), hints)
    if hints.variable is not None:
        check_choice("asset", hints.variable, assets)
    centres = [_centres(assets[key]) for key in keys]
    if (
        not keys
        or any(len(asset_centres) != 1 for asset_centres in centres)
        or len({c[0] for c in centres}) < len(keys)
    ):
        raise InputError(
            f"It is not plain which asset of {file} is the scene; name one with `variable=`: "
            f"{', '.join(keys or assets)}."
        )
    ordered = [key for _, key in sorted(zip(centres, keys, strict=True))]
    return stack_scenes([read_stored(_locate(file, assets[key]), hints) for key in ordered])


def _spectral_keys(assets: dict[str, StacFields]) -> list[str]:
    """Those with wavelengths; failing that, with bands, with the role of data, or any raster."""
    keys = [
        key
        for key, asset in assets.items()
        if not _SIDE_ROLES & {key, *(asset.get("roles") or ())}
        and not file_name(asset).lower().endswith((".xml", ".json", ".txt", ".hdr", ".png", ".jpg"))
    ]
    return (
        [key for key in keys if _centres(assets[key])]
        or [key for key in keys if any(len(bands) > 1 for bands in band_lists(assets[key]))]
        or [key for key in keys if "data" in (assets[key].get("roles") or ())]
        or keys
    )


def _centres(asset: StacFields) -> list[float]:
    for bands in (*band_lists(asset), [asset]):
        if centres := list(filter(None, (stac_field("center_wavelength", band) for band in bands))):
            return centres
    return []


def _locate(item: Location, asset: StacFields) -> Location:
    """Where the link leads, or a copy beside the item. No link makes dbs contact another host."""
    href, name = str(asset.get("href")).removeprefix("file://"), file_name(asset)
    link, home = urlsplit(href), urlsplit(item.url)
    candidates = []
    if "://" in href:
        if not item.is_local and link[:2] == home[:2] and "::" not in href:
            candidates = [Location.of(href, item.storage_options)]
    elif item.is_local or not href.startswith("/"):
        candidates = [item.sibling(posixpath.normpath(text)) for text in (href, unquote(href))]
    candidates += [item.sibling(name), item.sibling(unquote(name))]
    raster = next((file for file in candidates if name and file != item and file.exists()), None)
    if raster is None or raster.suffix in (".json", ".geojson"):
        raise InputError(
            f"The raster {name!r} of {item} is not with it; put it in the same folder."
        )
    return raster


READER = Reader(accepts, read)
