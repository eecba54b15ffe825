import shutil

import numpy as np
import pytest

import dbs
from dbs.io.formats.gdal import GdalSource
from dbs.methods.thbscur import admm, patches
from dbs.storage import checkpoints
from tests.support import pixels, write_geotiff


@pytest.fixture(params=[20, "scene"])
def steps(request):
    return {"max_iter": 6, "tol": 0, "patch": request.param}


@pytest.fixture
def interrupted(geotiff, tmp_path, monkeypatch, steps):
    """A folder holding step 3 of 6."""

    def stop_at_four(history, *_):
        if len(history) == 4:
            raise KeyboardInterrupt

    with monkeypatch.context() as patch:
        patch.setattr(admm, "check_progress", stop_at_four)
        patch.setattr(patches, "STEPS_PER_ROUND", 1)
        patch.setattr(checkpoints.Checkpoints, "is_due", lambda self: True)
        with pytest.raises(KeyboardInterrupt):
            dbs.select_bands(dbs.open_scene(geotiff), 4, checkpoint=tmp_path / "saved", **steps)
    return tmp_path / "saved"


def test_resuming_gives_the_same_numbers_with_any_tiles(interrupted, steps, geotiff):
    assert [path.name for path in interrupted.glob("*/*/step-*")] == ["step-3"]
    fresh = dbs.decompose(dbs.open_scene(geotiff), **steps)
    for step in (3, 6):
        resumed = dbs.decompose(dbs.open_scene(geotiff, tile=9), checkpoint=interrupted, **steps)
        assert resumed.select(5).solver["resumed_from"] == step
        assert resumed.history == fresh.history
        np.testing.assert_allclose(pixels(resumed.low_rank), pixels(fresh.low_rank), rtol=1e-5)


def test_a_mask_does_not_tie_a_checkpoint_to_its_tiles(geotiff, cube, tmp_path):
    for tile in (9, 16):
        scene = dbs.open_scene(geotiff, mask=cube[:, :, 0] > cube[:, :, 0].mean(), tile=tile)
        dbs.select_bands(scene, 3, method="max-info", checkpoint=tmp_path / "saved")
    assert len(list((tmp_path / "saved").iterdir())) == 1


@pytest.mark.parametrize(
    "change", ["seed", "parameter", "pixels", "window", "mask", "exclude", "nodata"]
)
@pytest.mark.slow_but_first
def test_a_foreign_checkpoint_is_reported_and_left_alone(interrupted, steps, geotiff, cube, change):
    if change == "pixels":
        write_geotiff(geotiff, cube[::-1], nodata=-9999)
    reading = {
        "window": {"window": (1, 0, 25, 30)},
        "mask": {"mask": cube[:, :, 0] > 9},
        "nodata": {"nodata": 0},
    }
    options = {"seed": {"seed": 1}, "parameter": {"rank": 11}, "exclude": {"exclude": 2}}
    scene = dbs.open_scene(geotiff, **reading.get(change, {}))
    with pytest.warns(dbs.DbsWarning, match="another scene or other parameters"):
        found = dbs.select_bands(
            scene, 4, checkpoint=interrupted, **steps, **options.get(change, {})
        )
    assert found == dbs.select_bands(scene, 4, **steps, **options.get(change, {}))
    assert list(interrupted.glob("*/*/step-3/manifest.npz"))


def flip_a_bit(path):
    data = bytearray(path.read_bytes())
    data[len(data) // 2] ^= 1
    path.write_bytes(data)


@pytest.mark.parametrize(
    ("name", "damage"),
    [
        ("state-0", flip_a_bit),
        ("manifest", lambda path: path.write_bytes(path.read_bytes()[:200])),
        ("inverse", lambda path: path.unlink()),
        ("state-1", lambda path: shutil.copy(path.with_stem(path.stem[:-1] + "0"), path)),
    ],
    ids=["flipped", "truncated", "missing", "swapped"],
)
@pytest.mark.slow_but_first
def test_a_damaged_step_is_reported_and_never_used(interrupted, steps, geotiff, name, damage):
    if steps["patch"] != "scene":
        name = name.replace("state", "patch").replace("inverse", "patch-1")
    damage(next(interrupted.rglob(f"{name}.npz")))
    with pytest.warns(dbs.DbsWarning, match=f"not used.*{name}"):
        found = dbs.select_bands(dbs.open_scene(geotiff), 4, checkpoint=interrupted, **steps)
    assert found == dbs.select_bands(dbs.open_scene(geotiff), 4, **steps)


def test_saved_statistics_spare_the_read_unless_they_are_damaged(geotiff, tmp_path, monkeypatch):
    def select():
        return dbs.select_bands(dbs.open_scene(geotiff), 4, method="max-info", checkpoint=tmp_path)

    first = select()
    with monkeypatch.context() as patch:
        patch.setattr(GdalSource, "read", None)
        assert select() == first
    flip_a_bit(next(tmp_path.rglob("statistics.npz")))
    with pytest.warns(dbs.DbsWarning, match="not used"):
        assert select() == first


def test_an_array_in_memory_is_known_by_its_content(cube, steps, tmp_path):
    dbs.select_bands(cube, 4, checkpoint=tmp_path, **steps)
    assert (
        dbs.select_bands(cube.copy(), 4, checkpoint=tmp_path, **steps).solver["resumed_from"] == 6
    )
    cube[3, 4, 5] += 1
    with pytest.warns(dbs.DbsWarning, match="another scene"):
        dbs.select_bands(cube, 4, checkpoint=tmp_path, **steps)
