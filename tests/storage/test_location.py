"""Paths and URLs, and what is derived from them."""

import ntpath
from types import SimpleNamespace

import pytest

from dbs.errors import without_secrets
from dbs.storage import location
from dbs.storage.location import Location


@pytest.mark.parametrize(
    ("root", "query", "shown"),
    [
        ("abfs://box@account.dfs.core.windows.net", "", "abfs://box@account.dfs.core.windows.net"),
        ("abfss://box@account", "?sv=1&sig=a/b/", "abfss://box@account"),
        ("https://me:word@host", "?sig=a/b", "https://host"),
        ("ftp://me:word@host", "", "ftp://host"),
    ],
)
def test_relatives_keep_containers_and_credentials(root, query, shown):
    scene = Location.of(f"{root}/in/a.img{query}")
    assert (scene.name, scene.suffix) == ("a.img", ".img")
    assert scene.parent.url == f"{root}/in{query}"
    assert scene.sibling("a.hdr").url == f"{root}/in/a.hdr{query}"
    assert str(scene.sibling("a.hdr")) == f"{shown}/in/a.hdr"
    assert without_secrets(f"url='{scene.url}', lost") == f"url='{shown}/in/a.img', lost"


@pytest.mark.parametrize(
    ("given", "folder"),
    [
        ("file:///C:/in/a.tif", "C:/in"),
        ("file://C:/in/a.tif", "C:/in"),
        ("file://localhost/C:/in/a.tif", "C:/in"),
        ("C:\\in\\a.tif", "C:/in"),
        ("C:\\a.tif", "C:/"),
        ("\\\\host\\share\\in\\a.tif", "//host/share/in"),
        ("file://host/share/in/a.tif", "//host/share/in"),
    ],
)
def test_windows_paths(monkeypatch, given, folder):
    windows = SimpleNamespace(**vars(location.os) | {"path": ntpath})
    monkeypatch.setattr(location, "os", windows)
    scene = Location.of(given)
    assert (scene.is_local, scene.name, scene.parent.url) == (True, "a.tif", folder)
    assert scene.sibling("a.hdr").url == f"{folder.rstrip('/')}/a.hdr"


def test_a_file_url_with_escapes(tmp_path):
    (file := tmp_path / "a b.tif").touch()
    assert Location.of(file.as_uri()) == Location.of(file)


@pytest.mark.parametrize("mark", ["Last-Modified", "last_modified", "etag"])
def test_a_change_that_keeps_the_size_changes_the_fingerprint(monkeypatch, mark):
    details = {"size": 3, mark: "Monday"}
    monkeypatch.setattr(Location, "files", lambda self: {"a": details})
    before = Location.of("memory://a").fingerprint()
    details[mark] = "Tuesday"
    assert Location.of("memory://a").fingerprint() != before
