"""Scenes on servers that fail, are slow or want a token."""

import gc
import itertools
import logging
import threading
import traceback
from urllib.parse import parse_qs, urlsplit

import numpy as np
import pytest
import xarray as xr

import dbs
from dbs.errors import DbsError, InputError
from dbs.storage import remote
from dbs.storage.location import Location
from dbs.storage.zarr_stores import store_of
from tests.storage.serving import serving
from tests.support import make_cube, pixels, write_envi, write_geotiff

pytest.importorskip("aiohttp")
CUBE = make_cube(32, 32, 4)
NAMES = ["a.tif", "b.img", "c.h5", "d.zarr"]


@pytest.fixture
def server(tmp_path, monkeypatch):
    monkeypatch.setattr(remote, "PAUSES", (0.001, 0.001))
    write_geotiff(tmp_path / "a.tif", CUBE)
    write_envi(tmp_path / "b.img", CUBE)
    with pytest.importorskip("h5py").File(tmp_path / "c.h5", "w") as file:
        file["cube"] = CUBE
    dataset = xr.Dataset({"cube": (("y", "x", "band"), CUBE)})
    dataset.to_zarr(tmp_path / "d.zarr", zarr_format=2)
    with serving(tmp_path) as server:
        yield server


def open_at(server, name, **options):
    return dbs.open_scene(f"{server.url}/{name}", band_axis=2 if "h5" in name else None, **options)


def failing(numbers):
    counter = itertools.count()
    return lambda request: 503 if next(counter) in numbers else None


@pytest.mark.parametrize("name", NAMES)
def test_a_lasting_failure_is_not_bad_input(server, name):
    scene = open_at(server, name)
    server.refusal = lambda request: 503
    for action in (lambda: open_at(server, name), lambda: pixels(scene)):
        with pytest.raises(DbsError, match="status 503") as caught:
            action()
        assert not isinstance(caught.value, InputError)


@pytest.mark.parametrize("name", NAMES)
def test_a_passing_failure_is_retried(server, name, caplog):
    scene = open_at(server, name)
    server.refusal = failing({0, 1})
    with caplog.at_level(logging.INFO, "dbs"):
        assert np.array_equal(pixels(scene), CUBE)
    assert "Retrying" in caplog.text


@pytest.mark.parametrize("name", NAMES[:3])
@pytest.mark.slow
def test_an_outage_may_start_at_any_request(server, name):
    for first in range(0, 1000, 3):
        server.refusal = failing(range(first, 10**6))
        try:
            values = pixels(open_at(server, name))
            break
        except remote.StoreError:
            continue
    assert first > 0
    assert np.array_equal(values, CUBE)


def test_no_garbage_is_collected_while_h5py_waits_for_the_server(server, monkeypatch):
    import h5py

    states, real = [], h5py.File
    monkeypatch.setattr(h5py, "File", lambda *a: states.append(gc.isenabled()) or real(*a))
    assert np.array_equal(pixels(open_at(server, "c.h5")), CUBE)
    assert (set(states), gc.isenabled()) == ({False}, True)


def test_a_failure_inside_gdal_does_not_abort(server):
    scene = open_at(server, "a.tif")
    server.refusal = lambda request: 503 if "Range" in request.headers else None
    with pytest.raises(remote.StoreError, match="3 attempts"):
        pixels(scene)


def test_a_missing_file_is_bad_input(server):
    with pytest.raises(InputError, match="does not exist"):
        open_at(server, "absent.tif")


def test_a_server_without_ranges(server, tmp_path):
    cube = make_cube(256, 256, 6)
    write_geotiff(tmp_path / "large.tif", cube)
    server.has_ranges = False
    assert np.array_equal(pixels(open_at(server, "large.tif", tile=128)), cube)


def test_threads_wait_side_by_side(server):
    scene, meeting = open_at(server, "a.tif", tile=16), threading.Barrier(4, timeout=10)

    def wait_for_four(request):
        if "Range" in request.headers and not met.is_set():
            meeting.wait()
            met.set()

    met, server.refusal = threading.Event(), wait_for_four
    values = scene.data.compute(scheduler="threads", num_workers=4)
    assert met.is_set()
    assert np.array_equal(np.moveaxis(values, 0, 2), CUBE)


@pytest.mark.parametrize("name", ["a.tif", "b.img", "b.hdr"])
def test_secrets_reach_sidecars_and_no_message(server, name, caplog):
    server.refusal = lambda r: (
        None if "sig=SECRET" in r.path and r.headers["Authorization"] else 403
    )
    url = f"{server.url.replace('://', '://me:SECRET@')}/{name}?sig=SECRET"
    scene = dbs.open_scene(url)
    assert np.array_equal(pixels(scene), CUBE)
    said = [repr(scene.attrs), repr(scene.encoding)]
    for status in (503, 403):
        server.refusal = lambda r, status=status: status if "Range" in r.headers else None
        for action in (lambda: dbs.open_scene(url), lambda: pixels(scene)):
            with caplog.at_level(logging.INFO, "dbs"), pytest.raises(DbsError) as caught:
                action()
            said += traceback.format_exception(caught.value)
    assert "SECRET" not in "".join(said) + caplog.text


@pytest.mark.parametrize("consolidated", [True, False])
def test_a_signed_query_reaches_every_key_of_a_zarr(server, tmp_path, consolidated, caplog):
    if not consolidated:
        (tmp_path / "d.zarr" / ".zmetadata").unlink()
    signed = {"sv": ["1"], "sig": ["SECRET+/="]}
    server.refusal = lambda r: None if parse_qs(urlsplit(r.path).query) == signed else 403
    scene = open_at(server, "d.zarr?sv=1&sig=SECRET%2B%2F%3D")
    assert np.array_equal(pixels(scene), CUBE)
    server.refusal = lambda r: 403
    with caplog.at_level(logging.INFO, "dbs"), pytest.raises(DbsError) as caught:
        pixels(scene)
    said = [repr(scene.attrs), caplog.text, *traceback.format_exception(caught.value)]
    assert "SECRET" not in "".join(said)


def test_a_signed_zarr_behind_a_cache_is_refused(server):
    with pytest.raises(InputError, match="leave out what stands before"):
        store_of(Location.of(f"simplecache::{server.url}/d.zarr?sig=1"))
