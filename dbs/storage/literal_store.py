"""zarr's store for fsspec, less its habit of deleting by pattern. Importing this loads zarr."""

from contextlib import suppress

from zarr.abc.store import Store
from zarr.storage import FsspecStore


class LiteralStore(FsspecStore):
    async def delete(self, key: str) -> None:
        if self.read_only:
            raise ValueError("The store is read-only.")
        with suppress(*self.allowed_exceptions):
            await self.fs._rm_file(f"{self.path}/{key}")  # fsspec's coroutines are named so.

    async def delete_dir(self, prefix: str) -> None:
        await Store.delete_dir(self, prefix)  # Key by key.

    async def clear(self) -> None:
        await self.delete_dir("")
