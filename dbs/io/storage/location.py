"""A local path or an fsspec URL, as a small value that can travel to workers."""

import os
import posixpath
import re
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import IO, Any, NamedTuple, Self

import fsspec

from dbs.errors import InputError

PathOrUrl = str | os.PathLike[str]

# fsspec's chained URL of something in an archive: zip://member::archive.
_IN_ARCHIVE = re.compile(r"(zip|tar)(?:://(.*?))?::(.+)", re.DOTALL)


class InArchive(NamedTuple):
    kind: str  #: "zip" or "tar"
    member: str
    archive: "Location"


class UnpackedFrom(NamedTuple):
    folder: str
    kind: str
    archive: str


@dataclass(frozen=True)
class Location:
    url: str  #: an absolute path, or a URL
    storage_options: dict[str, Any] = field(default_factory=dict, repr=False)
    #: Messages name an unpacked file by its place in the archive, which outlasts the copy.
    unpacked_from: UnpackedFrom | None = field(default=None, repr=False)

    @classmethod
    def of(cls, where: PathOrUrl, storage_options: dict[str, Any] | None = None) -> Self:
        if not isinstance(where, str | os.PathLike) or not os.fspath(where):
            raise InputError(f"Expected a path or a URL, not {where!r}.")
        text = os.fspath(where).removeprefix("file://")
        if link := cls(text, dict(storage_options or {})).in_archive:
            if not link.member:
                return cls.of(link.archive.url, link.archive.storage_options)
            return cls(
                f"{link.kind}://{link.member}::{link.archive.url}", dict(storage_options or {})
            )
        if _is_url(text):
            return cls(text.rstrip("/"), dict(storage_options or {}))
        # Absolute, as workers have other working folders; links stay, as sidecars lie by the link.
        return cls(Path(os.path.abspath(Path(text).expanduser())).as_posix())  # noqa: PTH100

    def __str__(self) -> str:
        """For messages: without the credentials that a URL may hold."""
        if origin := self.unpacked_from:
            member = self.url.removeprefix(origin.folder).lstrip("/")
            return f"{origin.kind}://{member}::{origin.archive}" if member else origin.archive
        if link := self.in_archive:
            return f"{link.kind}://{link.member}::{link.archive}"
        # Before Azure's @ stands a container.
        secrets = r"\?.*" if re.match(r"abfss?://[^/:]*@", self.url) else r"(?<=://)[^/]*@|\?.*"
        return self.url if self.is_local else re.sub(secrets, "", self.url)

    @property
    def in_archive(self) -> InArchive | None:
        if (match := _IN_ARCHIVE.fullmatch(self.url)) is None:
            return None
        # fsspec takes the options of a chain by protocol.
        options = {k: v for k, v in self.storage_options.items() if k not in ("zip", "tar")}
        options = options.get(match[3].partition("://")[0], options)
        return InArchive(match[1], (match[2] or "").strip("/"), Location.of(match[3], options))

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
        if link := self.in_archive:
            return link.member
        return self.url if self.is_local else self.filesystem._strip_protocol(self.url)

    @property
    def name(self) -> str:
        return posixpath.basename(self._own_part)

    @property
    def stem(self) -> str:
        return posixpath.splitext(self.name)[0]

    @property
    def suffix(self) -> str:
        return posixpath.splitext(self.name)[1].lower()

    @property
    def parent(self) -> Self:
        return self._at(posixpath.dirname(self._own_part))

    def child(self, name: str) -> Self:
        return self._at(posixpath.join(self._own_part if self.in_archive else self.url, name))

    def children(self) -> list[Self]:
        """What lies in this folder, by name; without hidden files and macOS's copies of them."""
        listed = self.filesystem.ls(self.path, detail=False)
        names = {posixpath.basename(path.rstrip("/")) for path in listed} - {"", "__MACOSX"}
        return [self.child(name) for name in sorted(names) if not name.startswith((".", "?"))]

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
        if link := self.in_archive:
            return repr((link.member, link.archive.stamp()))
        marks = ("size", "mtime", "ETag", "LastModified", "updated")
        return repr([(path, *map(info.get, marks)) for path, info in sorted(self.files().items())])

    @property
    def _own_part(self) -> str:
        """The path or URL without credentials, or the archive that it lies in."""
        if link := self.in_archive:
            return link.member
        return self.url if self.is_local else str(self)

    def _at(self, path: str) -> Self:
        link = self.in_archive
        return replace(self, url=f"{link.kind}://{path}::{link.archive.url}" if link else path)


def _is_url(text: str) -> bool:
    return re.match(r"[A-Za-z][\w+.-]+(::[\w+.-]+)*://", text) is not None
