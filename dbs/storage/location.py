"""A local path or an fsspec URL, as a small value that can travel to workers."""

import hashlib
import io
import os
import posixpath
import re
import shutil
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import IO, Any, NamedTuple, Self
from urllib.parse import unquote

import fsspec

from dbs.aliases import PathOrUrl
from dbs.errors import InputError, without_secrets
from dbs.storage.remote import RemoteFile, request_each, retrying

# fsspec's chained URL of something in an archive: zip://member::archive.
_IN_ARCHIVE = re.compile(r"(zip|tar)(?:://(.*?))?::(.+)", re.DOTALL)


# In other stores a ? belongs to the key, or names a version of that one object.
_TAKES_QUERIES = re.compile(r"(\w+::)*(https?|abfss?|az|adl)://")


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
        text = without_file_scheme(os.fspath(where))
        if link := cls(text, dict(storage_options or {})).in_archive:
            if not link.member:
                return cls.of(link.archive.url, link.archive.storage_options)
            return cls(
                f"{link.kind}://{link.member}::{link.archive.url}", dict(storage_options or {})
            )
        if is_url(text):
            path, query = split_query(text)
            return cls(path.rstrip("/") + query, dict(storage_options or {}))
        return cls(absolute_path(text))  # Workers have other working folders.

    def __str__(self) -> str:
        """For messages: without the credentials that a URL may hold."""
        if origin := self.unpacked_from:
            member = self.url.removeprefix(origin.folder).lstrip("/")
            return f"{origin.kind}://{member}::{origin.archive}" if member else origin.archive
        if link := self.in_archive:
            return f"{link.kind}://{link.member}::{link.archive}"
        return self.url if self.is_local else public_url(self.url)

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
        return not is_url(self.url)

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
            cause = without_secrets(str(error))
            raise InputError(f"{self} is not a URL that fsspec knows: {cause}.") from error

    @property
    def path(self) -> str:
        """As `filesystem` names it."""
        if link := self.in_archive:
            return link.member
        return self.url if self.is_local else self.filesystem._strip_protocol(self.url)

    @property
    def real_path(self) -> str:
        """With links resolved and without credentials: one text for each place."""
        if link := self.in_archive:
            return f"{link.kind}://{link.member}::{link.archive.real_path}"
        return os.path.realpath(self.url).replace(os.path.sep, "/") if self.is_local else str(self)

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
        # os.path knows that the parent of C:/a is C:/, as C: alone is a working folder.
        paths = os.path if self.is_local else posixpath
        return self._at(paths.dirname(self._folder_part))

    def child(self, name: str) -> Self:
        return self._at(posixpath.join(self._folder_part, name))

    def children(self, *, hidden: bool = False) -> list[Self]:
        """What lies in this folder, by name; without macOS's copies of files."""
        listed = retrying(self, lambda: self.filesystem.ls(self.path, detail=False))
        listed = [split_query(path).path for path in listed]
        names = {posixpath.basename(path.rstrip("/")) for path in listed} - {"", "__MACOSX"}
        skipped = ("?",) if hidden else (".", "?")
        return [self.child(name) for name in sorted(names) if not name.startswith(skipped)]

    def sibling(self, name: str) -> Self:
        return self.parent.child(name)

    def details(self) -> dict[str, Any] | None:
        """None only if it is absent: fsspec's own `exists` takes a failing server for that too."""
        filesystem, path = self.filesystem, self.path
        try:
            return dict(retrying(self, lambda: filesystem.info(path)))
        except FileNotFoundError:
            return None

    def visible_details(self) -> dict[str, Any] | None:
        """Also None for what is closed to us, as a guess at a sidecar's name may be."""
        try:
            return self.details()
        except (OSError, ValueError):
            return None

    def kind(self) -> str | None:
        """Either "file" or "directory"; None if it is absent."""
        return (self.details() or {}).get("type")

    def exists(self) -> bool:
        if not self.is_local:
            with suppress(PermissionError):  # A bucket may be there, and refuse to describe itself.
                return self.details() is not None
        return bool(self.filesystem.exists(self.path))

    def is_file(self) -> bool:
        if self.is_local:
            return bool(self.filesystem.isfile(self.path))
        return (self.visible_details() or {}).get("type") == "file"

    def size(self) -> int:
        return int(retrying(self, lambda: self.filesystem.size(self.path)))

    def open(self, mode: str = "rb") -> IO[bytes]:
        is_ranged = mode == "rb" and not (self.is_local or self.in_archive)
        if is_ranged and (size := (self.visible_details() or {}).get("size")):
            return io.BufferedReader(RemoteFile(self.read_range, size))
        return self.filesystem.open(self.path, mode)

    def read_range(self, start: int, end: int) -> bytes:
        filesystem, path = self.filesystem, self.path
        return bytes(retrying(self, lambda: filesystem.cat_file(path, start=start, end=end)))

    def head(self, size: int) -> bytes:
        """The first bytes of a file; none for a folder."""
        return self.read_range(0, size)[:size] if self.is_file() else b""

    def files(self) -> dict[str, dict[str, Any]]:
        """The details of this file, or of every file below this folder, by path."""
        if self.is_file():
            real = os.path.realpath(self.path) if self.is_local else self.path
            return {self.path: retrying(self, lambda: self.filesystem.info(real))}
        return retrying(self, lambda: self.filesystem.find(self.path, detail=True))

    def remove(self) -> None:
        """Clear this folder away, if possible: a failure here must not hide another outcome."""
        if self.is_local:
            shutil.rmtree(self.url, ignore_errors=True)
            return
        with suppress(Exception):
            # One by one, as fsspec's `rm` would take a key for a pattern.
            request_each(self.filesystem, self.filesystem.rm_file, list(self.files()))
            self.remove_empty_folders()

    def remove_empty_folders(self) -> None:
        """Some file systems, such as SFTP, have real folders, which outlast their files."""
        if self.kind() == "directory":
            for path in sorted({self.path, *self.filesystem.find(self.path, withdirs=True)})[::-1]:
                with suppress(OSError, ValueError):
                    self.filesystem.rmdir(path)

    def fingerprint(self, *, movable: bool = False) -> str:
        """Text that changes whenever the content does, found without reading it.

        If `movable`, it does not change with the folder that this lies in.
        """
        if link := self.in_archive:
            return repr((link.member, link.archive.fingerprint(movable=movable)))
        files = sorted(self.files().items())
        if movable:
            files = [(self.name + path.removeprefix(self.path), info) for path, info in files]
        text = repr([(path, *_marks_of_change(info)) for path, info in files])
        # A query may both hold a secret and choose the content.
        has_secrets = not self.is_local and str(self) != self.url
        if movable:
            text += split_query(self.url).query
        return hashlib.sha256(text.encode()).hexdigest() if has_secrets else text

    @property
    def _own_part(self) -> str:
        """The path or URL without credentials, or the archive that it lies in."""
        if link := self.in_archive:
            return link.member
        return self.url if self.is_local else str(self)

    @property
    def _folder_part(self) -> str:
        """What names are added to and taken from."""
        return link.member if (link := self.in_archive) else split_query(self.url).path

    def _at(self, path: str) -> Self:
        if link := self.in_archive:
            return replace(self, url=f"{link.kind}://{path}::{link.archive.url}")
        return replace(self, url=path + split_query(self.url).query)


def _marks_of_change(details: dict[str, Any]) -> list[Any]:
    marks = [details.get(name) for name in ("size", "mtime", "ETag", "LastModified", "updated")]
    if not any(marks[1:]):  # As Azure and web servers name them.
        marks += [details[n] for n in ("etag", "last_modified", "Last-Modified") if details.get(n)]
    return marks


class UrlParts(NamedTuple):
    path: str  #: with the scheme, the user and the host
    query: str  #: with its ?, or empty


def is_url(text: str) -> bool:
    return re.match(r"[A-Za-z][\w+.-]+(::[\w+.-]+)*://", text) is not None


def split_query(url: str) -> UrlParts:
    """Set apart the query that may sign a whole folder."""
    path, mark, query = url.partition("?") if _TAKES_QUERIES.match(url) else (url, "", "")
    return UrlParts(path, mark + query)


def public_url(url: str) -> str:
    # Before Azure's @ stands a container.
    secrets = r"\?.*" if re.match(r"abfss?://[^/:]*@", url) else r"(?<=://)[^/]*@|\?.*"
    return re.sub(secrets, "", url)


def without_file_scheme(text: str) -> str:
    """The path that a file URL names; any other text as it is."""
    if not text.startswith("file://"):
        return text
    path = re.sub(r"^file://(localhost(?=/))?", "", text)
    if os.path.sep == "\\":
        if re.match(r"/?[A-Za-z]:", path):
            path = path.removeprefix("/")
        elif not path.startswith(("/", ".", "~")):
            path = f"//{path}"  # A share on another host.
    # Browsers and pathlib write %20 for a space, and fsspec does not.
    is_escaped = not os.path.exists(path) and os.path.exists(unquote(path))  # noqa: PTH110
    return unquote(path) if is_escaped else path


def absolute_path(text: str) -> str:
    """With forward slashes. Links stay, as sidecars lie by the link."""
    return os.path.abspath(os.path.expanduser(text)).replace(os.path.sep, "/")  # noqa: PTH100, PTH111
