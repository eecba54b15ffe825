"""What the zarr reader and writer share."""

from typing import Any
from urllib.parse import parse_qsl

from dbs.errors import InputError
from dbs.storage.location import Location, split_query

FORMAT_VERSION = 1
VERSION_ATTRIBUTE = "dbs_format_version"
#: Files that make a folder a zarr store. Readers start from them, so they are published last.
METADATA_FILES = (".zarray", ".zgroup", ".zmetadata", "zarr.json")


def is_store(location: Location) -> bool:
    return any(location.child(name).is_file() for name in METADATA_FILES)


def store_of(location: Location, *, read_only: bool = True) -> Any:
    from zarr.storage import LocalStore

    from dbs.storage.literal_store import LiteralStore

    if location.is_local:
        return LocalStore(location.url, read_only=read_only)
    options = {"use_listings_cache": False} | location.storage_options
    url, (folder, query) = location.url, split_query(location.url)
    # zarr appends each key to the URL, where it would land inside the query.
    if query and folder.startswith(("http://", "https://")):
        url, options = folder, options | {"params": parse_qsl(query[1:], keep_blank_values=True)}
    elif query and "::" in folder.partition("://")[0]:
        raise InputError(
            f"The zarr store {location} has a query, which a chained URL cannot pass on; "
            "leave out what stands before '::'."
        )
    return LiteralStore.from_url(url, storage_options=options, read_only=read_only)
