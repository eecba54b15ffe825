"""What the zarr reader and writer share."""

from typing import Any

from dbs.io.storage.location import Location

FORMAT_VERSION = 1
VERSION_ATTRIBUTE = "dbs_format_version"
#: Files that make a folder a zarr store. Readers start from them, so they are published last.
METADATA_FILES = (".zarray", ".zgroup", ".zmetadata", "zarr.json")


def is_store(location: Location) -> bool:
    return any(location.child(name).is_file() for name in METADATA_FILES)


def store_of(location: Location, *, read_only: bool = True) -> Any:
    from zarr.storage import LocalStore

    from dbs.io.storage.literal_store import LiteralStore

    if location.is_local:
        return LocalStore(location.url, read_only=read_only)
    options = {"use_listings_cache": False} | location.storage_options
    return LiteralStore.from_url(location.url, storage_options=options, read_only=read_only)
