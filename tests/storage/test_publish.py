"""Nothing is lost."""

import warnings
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from pathlib import Path
from threading import Barrier, BrokenBarrierError

import numpy as np
import pytest
import xarray as xr

import dbs
from dbs.cli.commands import select
from dbs.io.formats import zarr as zarr_writer
from tests.support import pixels, snapshot, write_envi

NAMES = ["out.zarr", "out.tif", "out.bsq"]


def failing(scene):
    def last_tile_fails(tile, block_id):
        if block_id[1] == 1:
            raise RuntimeError("lost")
        return tile

    values = scene.chunk(y=15).data
    return scene.copy(data=values.map_blocks(last_tile_fails, meta=values._meta))


@pytest.mark.parametrize("name", NAMES)
def test_an_output_is_replaced_only_on_request_and_only_by_a_whole_one(geotiff, cube, name):
    scene, out = dbs.open_scene(geotiff), geotiff.with_name(name)
    before = snapshot(out.parent)
    with pytest.raises(RuntimeError, match="lost"):
        dbs.write_scene(failing(scene), out)
    assert snapshot(out.parent) == before

    dbs.write_scene(scene, out)
    before = snapshot(out.parent)
    with pytest.raises(dbs.InputError, match="overwrite=True"):
        dbs.write_scene(scene[:2], out)
    with pytest.raises(RuntimeError, match="lost"):
        dbs.write_scene(failing(scene), out, overwrite=True)
    assert snapshot(out.parent) == before

    dbs.write_scene(scene[:2], out, overwrite=True)
    assert np.array_equal(pixels(dbs.open_scene(out)), cube[:, :, :2])


@pytest.mark.parametrize("name", ["out.zarr", "out.bsq"])
def test_an_interrupted_swap_puts_the_old_output_back(geotiff, monkeypatch, name):
    scene, out = dbs.open_scene(geotiff), geotiff.with_name(name)
    dbs.write_scene(scene, out)
    before, rename = snapshot(out.parent), Path.rename

    def interrupted(source, destination):
        if source.name == name and source.parent != out.parent:
            raise KeyboardInterrupt
        return rename(source, destination)

    monkeypatch.setattr(Path, "rename", interrupted)
    with pytest.raises(KeyboardInterrupt):
        dbs.write_scene(scene[:2], out, overwrite=True)
    assert snapshot(out.parent) == before


def test_sidecars_of_the_old_output_go_with_it(geotiff):
    out = geotiff.with_name("out.tif")
    dbs.write_scene(dbs.open_scene(geotiff), out)
    out.with_name("out.tif.aux.xml").write_text("<PAMDataset/>")
    dbs.write_scene(dbs.open_scene(geotiff), out, overwrite=True)
    assert sorted(path.name for path in out.parent.iterdir()) == ["out.tif", "scene.tif"]


@pytest.mark.parametrize(
    ("source", "output", "cause"),
    [
        ("scene.tif", "scene.tif", "input"),
        ("scene.tif", "link.tif", "input"),
        ("scene.tif", "scene.bsq", "taken for that of the input"),
        ("raw.dat", "raw.bsq", "input"),
        ("store.zarr", "store.zarr", "input"),
        ("store.zarr", "store.zarr/inner.zarr", "input"),
        ("store.zarr/data", "store.zarr", "input"),
        ("scene.tif", "photos.zarr", "not a zarr store"),
        ("scene.tif", "absent/out.zarr", "does not exist"),
        ("scene.tif", "out.png", "--format"),
        ("scene.tif", "x" * 300 + ".tif", "longer"),
    ],
    ids=lambda value: value[:24],
)
def test_a_bad_output_is_refused_before_the_solve(
    run, geotiff, cube, monkeypatch, source, output, cause
):
    folder = geotiff.parent
    write_envi(folder / "raw.dat", cube)
    dbs.write_scene(dbs.open_scene(geotiff), folder / "store.zarr")
    (folder / "link.tif").symlink_to(geotiff)
    (folder / "photos.zarr").mkdir()
    (folder / "photos.zarr" / "holiday.jpg").touch()
    before = snapshot(folder)
    monkeypatch.setattr(select, "select_bands", None)
    assert (
        cause
        in run("select", folder / source, "-k", 2, "-o", folder / output, "--overwrite").refusal()
    )
    assert snapshot(folder) == before


def test_a_derived_array_still_protects_its_input(geotiff):
    with pytest.raises(dbs.InputError, match="input"):
        dbs.write_scene(dbs.open_scene(geotiff)[:3] * 2, geotiff, overwrite=True)


@pytest.mark.parametrize("suffix", [".zarr", ".tif", ".bsq"])
@pytest.mark.parametrize("stem", ["run[1]", "run*", "run?"])
@pytest.mark.slow_but_first
def test_a_local_name_is_never_a_pattern(geotiff, cube, stem, suffix):
    scene, out = dbs.open_scene(geotiff), geotiff.with_name(stem + suffix)
    dbs.write_scene(scene, out.with_stem("run1"))
    dbs.write_scene(scene[:3], out)
    dbs.write_scene(scene[:2], out, overwrite=True)
    assert np.array_equal(pixels(dbs.open_scene(out)), cube[:, :, :2])
    assert np.array_equal(pixels(dbs.open_scene(out.with_stem("run1"))), cube)


def test_a_store_that_lacks_a_chunk_replaces_nothing(geotiff, monkeypatch):
    scene, out = dbs.open_scene(geotiff), geotiff.with_name("out.zarr")
    dbs.write_scene(scene, out)
    before = snapshot(out.parent)
    monkeypatch.setattr(zarr_writer, "_write_tile", lambda *_: None)
    with pytest.raises(dbs.DbsError, match="only 0 of its 1 chunks"):
        dbs.write_scene(scene[:2], out, overwrite=True)
    assert snapshot(out.parent) == before


def test_a_swap_that_cannot_be_undone_keeps_both_outputs(geotiff, cube, monkeypatch):
    scene, out = dbs.open_scene(geotiff), geotiff.with_name("out.zarr")
    dbs.write_scene(scene, out)
    rename = Path.rename

    def one_way(source, destination):
        if destination == out:
            raise OSError("stale handle")
        return rename(source, destination)

    monkeypatch.setattr(Path, "rename", one_way)
    with pytest.raises(dbs.DbsError, match="could not be put back"):
        dbs.write_scene(scene[:2], out, overwrite=True)
    (folder,) = out.parent.glob(".dbs-partial-*")
    assert np.array_equal(pixels(dbs.open_scene(folder / "old-0")), cube)
    assert np.array_equal(pixels(dbs.open_scene(folder / out.name)), cube[:, :, :2])


def test_two_threads_leave_the_warning_filters_as_found(geotiff, monkeypatch):
    scene, to_zarr, meeting = dbs.open_scene(geotiff), xr.Dataset.to_zarr, Barrier(2)
    dbs.write_scene(scene, geotiff.with_name("first.zarr"))  # Imports add filters of their own.

    def together_if_possible(*arguments, **options):
        with suppress(BrokenBarrierError):
            meeting.wait(0.5)
        return to_zarr(*arguments, **options)

    monkeypatch.setattr(xr.Dataset, "to_zarr", together_if_possible)
    before, outputs = list(warnings.filters), [geotiff.with_name(f"{n}.zarr") for n in "ab"]
    with ThreadPoolExecutor(2) as pool:
        list(pool.map(dbs.write_scene, [scene] * 2, outputs))
    assert meeting.broken
    assert warnings.filters == before
