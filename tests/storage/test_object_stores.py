"""Against an S3 server on loopback."""

import h5py
import numpy as np
import pytest
import zarr

import dbs
from dbs.jobs.manifest import Manifest, Outcome
from dbs.storage.location import Location
from dbs.storage.zarr_stores import store_of
from tests.storage.test_publish import failing
from tests.support import braced, pixels, wavelengths, write_envi, write_geotiff


@pytest.mark.parametrize(
    "name", ["a.tif", "bsq.hdr", "bil.dat", "bip.dat", "a.h5", "a.npy", "a.zarr"]
)
@pytest.mark.slow_but_first
def test_reads(s3, bucket, tmp_path, cube, name):
    extra = f"wavelength units = nm\nwavelength = {braced(wavelengths(24))}"
    for interleave in ("bsq", "bil", "bip"):
        write_envi(
            tmp_path / f"{interleave}.dat", cube, interleave=interleave, offset=7, extra=extra
        )
    dbs.write_scene(dbs.open_scene(write_geotiff(tmp_path / "a.tif", cube)), tmp_path / "a.zarr")
    np.save(tmp_path / "a.npy", np.asfortranarray(cube))
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file["cube"] = cube
    s3.put(f"{tmp_path}/", f"{bucket}/in", recursive=True)

    scene = dbs.open_scene(f"{bucket}/in/{name}", tile=16)
    selection = dbs.select_bands(scene, 4, method="max-info")
    assert selection == dbs.select_bands(
        dbs.open_scene(tmp_path / name, tile=16), 4, method="max-info"
    )
    assert np.array_equal(pixels(selection.apply(scene)), cube[:, :, selection.indices])


@pytest.mark.parametrize(
    ("name", "kind"), [("o.zarr", None), ("o.zarr", "zarr3"), ("o.tif", None), ("o.bsq", None)]
)
@pytest.mark.slow
def test_writes_whole_or_not_at_all(s3, bucket, geotiff, cube, name, kind):
    scene, out = dbs.open_scene(geotiff), f"{bucket}/{name}"
    dbs.write_scene(scene.chunk(y=15), out, format=kind)
    before = s3.cat(s3.find(out))
    with pytest.raises(dbs.InputError, match="exists"):
        dbs.write_scene(scene, out, format=kind)
    with pytest.raises(RuntimeError, match="lost"):
        dbs.write_scene(failing(scene), out, format=kind, overwrite=True)
    assert s3.cat(s3.find(out)) == before

    dbs.write_scene(scene[:2], out, format=kind, overwrite=True)
    assert np.array_equal(pixels(dbs.open_scene(out)), cube[:, :, :2])
    assert not [path for path in s3.find(bucket) if ".dbs-" in path or path.endswith("0.1.0")]


@pytest.mark.parametrize(("kind", "marker"), [("zarr", ".zmetadata"), ("zarr3", "zarr.json")])
@pytest.mark.slow_but_first
def test_the_completion_marker_comes_last(s3, bucket, geotiff, monkeypatch, kind, marker):
    copied, copy = [], s3.cp_file
    monkeypatch.setattr(s3, "cp_file", lambda old, new: copied.append(new) or copy(old, new))
    dbs.write_scene(dbs.open_scene(geotiff), f"{bucket}/o.zarr", format=kind)
    assert copied[-1] == f"{bucket[5:]}/o.zarr/{marker}"


@pytest.mark.parametrize("name", ["run[1].zarr", "r*.zarr", "run[1].bsq", "r*.tif"])
@pytest.mark.slow
def test_a_key_is_never_a_pattern(s3, bucket, geotiff, cube, name):
    scene, out = dbs.open_scene(geotiff), f"{bucket}/in[1]/{name}"
    keys = ["run1.zarr/.zgroup", "run1.bsq", "run1.hdr", "run1.bsq.ovr", "run1.tif.ovr"]
    others = [f"{bucket}/{folder}/{key}" for folder in ("in1", "in[1]") for key in keys]
    for key in others:
        s3.pipe_file(key, b"kept")
    dbs.write_scene(scene[:3], out)
    dbs.write_scene(scene[:2], out, overwrite=True)
    assert np.array_equal(pixels(dbs.open_scene(out)), cube[:, :, :2])
    assert {s3.cat_file(key) for key in others} == {b"kept"}
    assert not [path for path in s3.find(bucket) if ".dbs-" in path]


def test_zarr_deletes_no_key_by_pattern(s3, bucket):
    for name in ("a1", "a[1]"):
        for key in ("x/0", "y/0", "z"):
            s3.pipe_file(f"{bucket}/{name}/{key}", b"0")
    group = zarr.open_group(store_of(Location.of(f"{bucket}/a[1]"), read_only=False), mode="w")
    assert len(s3.find(f"{bucket}/a1")) == 3
    assert s3.find(f"{bucket}/a[1]") == [f"{group.store.path}/zarr.json"]


def test_a_question_mark_in_a_key_touches_nothing(s3, bucket, geotiff):
    s3.pipe_file(f"{bucket}/run.hdr", b"kept")
    with pytest.raises(dbs.InputError, match="without one"):
        dbs.write_scene(
            dbs.open_scene(geotiff), f"{bucket}/run?.bsq", format="envi", overwrite=True
        )
    assert s3.cat(s3.find(bucket)) == {f"{bucket[5:]}/run.hdr": b"kept"}


def test_a_small_file_is_replaced_by_one_put(s3, bucket, monkeypatch):
    folder = Location.of(bucket)
    manifest = Manifest.read(folder, folder)
    manifest.record(Outcome("a.tif", "a"))
    manifest.save()
    changes, call = [], s3._call_s3

    async def recording(method, *arguments, **options):
        if not method.startswith(("head", "list", "get")) and "probe" not in options["Key"]:
            changes.append((method, options["Key"]))
        return await call(method, *arguments, **options)

    monkeypatch.setattr(s3, "_call_s3", recording)
    manifest.record(Outcome("b.tif", "b"))
    manifest.save()
    assert changes == [("put_object", "manifest.json")]
    assert list(Manifest.read(folder, folder).outcomes) == ["a", "b"]


def test_missing_places_are_named(run, bucket, geotiff):
    assert "does not exist" in run("info", f"{bucket}/absent.tif").refusal()
    assert (
        "cannot be written" in run("select", geotiff, "-k", 2, "-o", f"{bucket}x/o.zarr").refusal()
    )
    assert "nosuch" in run("info", "nosuch://a/b.tif").refusal()
