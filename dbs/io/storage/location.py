"""A local path or an fsspec URL, as a small value that can travel to workers."""

import os
import posixpath
import re
from dataclasses import dataclass, field
from pathlib import Path
from typing import IO, Any, Self

import fsspec

from dbs.errors import InputError

PathOrUrl = str | os.PathLike[str]


@dataclass(frozen=True)
class Location:
    url: str  #: an absolute path, or a URL
    storage_options: dict[str, Any] = field(default_factory=dict, repr=False)

    @classmethod
    def of(cls, where: PathOrUrl, storage_options: dict[str, Any] | None = None) -> Self:
        if not isinstance(where, str | os.PathLike) or not os.fspath(where):
            raise InputError(f"Expected a path or a URL, not {where!r}.")
        text = os.fspath(where).removeprefix("file://")
        if _is_url(text):
            return cls(text.rstrip("/"), dict(storage_options or {}))
        # Absolute, as workers have other working folders; links stay, as sidecars lie by the link.
        return cls(Path(os.path.abspath(Path(text).expanduser())).as_posix())  # noqa: PTH100

    def __str__(self) -> str:
        """For messages: without the credentials that a URL may hold."""
        return self.url if self.is_local else re.sub(r"(?<=://)[^/]*@|\?.*", "", self.url)

    @property
    def is_local(self) -> bool:
        return not _is_url(self.url)

    @property
    def filesystem(self) -> Any:
        if self.is_local:
            return fsspec.filesystem("file")
        try:
            # No cached listings: they would hide what workers have just written.
            options = {"use_listings_cache": False} | self.storage_options
            return fsspec.url_to_fs(self.url, **options)[0]
        except ImportError as error:
            raise InputError(
                f"{self} needs a driver: {error}. The extra 'remote' brings S3 and HTTP."
            ) from error
        except ValueError as error:
            raise InputError(f"{self} is not a URL that fsspec knows: {error}.") from error

    @property
    def path(self) -> str:
        """As `filesystem` names it."""
        return self.url if self.is_local else self.filesystem._strip_protocol(self.url)

    @property
    def name(self) -> str:
        return posixpath.basename(str(self))

    @property
    def stem(self) -> str:
        return posixpath.splitext(self.name)[0]

    @property
    def suffix(self) -> str:
        return posixpath.splitext(self.name)[1].lower()

    @property
    def parent(self) -> Self:
        return type(self)(posixpath.dirname(str(self)), self.storage_options)

    def child(self, name: str) -> Self:
        return type(self)(posixpath.join(self.url, name), self.storage_options)

    def sibling(self, name: str) -> Self:
        return self.parent.child(name)

    def exists(self) -> bool:
        return bool(self.filesystem.exists(self.path))

    def is_file(self) -> bool:
        return bool(self.filesystem.isfile(self.path))

    def size(self) -> int:
        return int(self.filesystem.size(self.path))

    def open(self, mode: str = "rb") -> IO[bytes]:
        return self.filesystem.open(self.path, mode)

    def head(self, size: int) -> bytes:
        """The first bytes of a file; none for a folder."""
        return (
            bytes(self.filesystem.cat_file(self.path, start=0, end=size)) if self.is_file() else b""
        )

    def files(self) -> dict[str, dict[str, Any]]:
        """The details of this file, or of every file below this folder, by path."""
        if self.is_file():
            real = os.path.realpath(self.path) if self.is_local else self.path
            return {self.path: self.filesystem.info(real)}
        return self.filesystem.find(self.path, detail=True)

    def stamp(self) -> str:
        """Text that changes whenever the content does, found without reading it."""
        marks = ("size", "mtime", "ETag", "LastModified", "updated")
        return repr([(path, *map(info.get, marks)) for path, info in sorted(self.files().items())])


def _is_url(text: str) -> bool:
    return re.match(r"[A-Za-z][\w+.-]+(::[\w+.-]+)*://", text) is not None
