"""Against an S3 server on loopback."""

import h5py
import numpy as np
import pytest

import dbs
from tests.io.test_outputs import failing
from tests.support import braced, pixels, wavelengths, write_envi, write_geotiff


@pytest.mark.parametrize(
    "name", ["a.tif", "bsq.hdr", "bil.dat", "bip.dat", "a.h5", "a.npy", "a.zarr"]
)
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
def test_the_completion_marker_comes_last(s3, bucket, geotiff, monkeypatch, kind, marker):
    waves, copy = [], s3.copy
    monkeypatch.setattr(s3, "copy", lambda old, new: waves.append(new) or copy(old, new))
    dbs.write_scene(dbs.open_scene(geotiff), f"{bucket}/o.zarr", format=kind)
    assert waves[-1] == [f"{bucket[5:]}/o.zarr/{marker}"]


def test_missing_places_are_named(run, bucket, geotiff):
    assert "does not exist" in run("info", f"{bucket}/absent.tif").refusal()
    assert (
        "cannot be written" in run("select", geotiff, "-k", 2, "-o", f"{bucket}x/o.zarr").refusal()
    )
    assert "nosuch" in run("info", "nosuch://a/b.tif").refusal()
