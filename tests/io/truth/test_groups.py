"""What a draw of truth gives for honest scores: groups, keys, small classes and few blocks."""

import time
import warnings

import dask
import dask.array as da
import numpy as np
import pandas as pd
import pytest
from scipy import ndimage

from dbs.errors import DbsWarning, InputError
from dbs.io.truth import features
from dbs.io.truth.blocks import BlockSample
from dbs.io.truth.regions import find_regions, join_regions
from dbs.io.truth.samples import LABELS, VALUES, Drawn, first_by_key
from dbs.scene.scene import Scene
from dbs.scene.tiles import Window
from dbs.statistics.sampling import block_spans, draw_blocks
from tests.io.truth.test_truth import (
    BANDS,
    SHAPE,
    collection,
    draw,
    polygon,
    scene_of,
    write_raster,
)


def blank(side, tile):
    return Scene(da.zeros((4, side, side), chunks=(4, tile, tile)), BANDS)


def is_same_partition(first, second):
    return len({*zip(first, second, strict=True)}) == len({*first}) == len({*second})


def named(samples):
    return np.array(samples.group_names)[samples.groups]


def box(left, top, side=2):
    return polygon((left, top), (left + side, top), (left + side, top + side), (left, top + side))


@pytest.mark.parametrize("most", [0, 10, 200, 5000])
def test_the_first_by_key_and_thirty_of_each_class(most):
    random = np.random.default_rng(most)
    keys, classes = random.permutation(1000), random.choice(3, 1000, p=[0.9, 0.09, 0.01])
    order = np.argsort(keys)
    wanted = {*order[:most]}.union(*(order[classes[order] == label][:30] for label in range(3)))
    assert first_by_key(keys, most, classes).tolist() == [at for at in order if at in wanted]
    assert first_by_key(keys, most).tolist() == order[:most].tolist()


@pytest.mark.parametrize("kind", [LABELS, VALUES])
def test_regions_are_exact_for_any_tiling(kind):
    image = np.random.default_rng(0).choice(3, SHAPE, p=[0.15, 0.65, 0.2])
    regions = sum(1000 * n * (image == n) + ndimage.label(image == n)[0] for n in range(3))
    # A mask hides samples, and parts no region.
    scenes = [scene_of(tile, np.indices(SHAPE)[1] != 7) for tile in (2, 5, 16)]
    first, *others = (draw(image, kind, scene=scene, most=70) for scene in scenes)
    assert first.grouping == "regions"
    assert is_same_partition(first.groups, regions[*first.places.T])
    for other in others:
        np.testing.assert_equal(tuple(other), tuple(first))


def test_a_region_has_all_its_values_alike():
    values = np.stack([np.indices(SHAPE)[0] // 6, np.indices(SHAPE)[1] // 8], axis=2).astype(float)
    values[:, :8, 1] = np.nan
    assert np.bincount(draw(values, VALUES).groups).tolist() == [48] * 4


def test_closed_seams_are_forgotten():
    tiles = [Window.at((row, 0), (2, 50)) for row in range(0, 20, 2)]
    seams = [find_regions(np.ones((1, 2, 50)), np.arange(1), tile, (40, 50))[1] for tile in tiles]
    remaining = join_regions(Drawn(*np.zeros((3, 0), int)), seams)[1]
    assert (len(remaining.sides), len(set(remaining.regions))) == (50, 1)


def test_a_small_class_is_never_lost():
    labels = np.ones((100, 100), int)
    labels[:50], labels[70, 10:14] = 2, 3
    counts = np.bincount(draw(labels, scene=blank(100, 40), most=20).answers)
    assert counts.tolist() == [30, 30, 4]


def test_a_dissolved_class_has_a_group_per_part_and_a_measurement_has_one():
    parts = [[box(left, top)["coordinates"] for left in (0, 4, 8)] for top in (0, 6)]
    truth = collection([{"type": "MultiPolygon", "coordinates": each} for each in parts])
    samples = draw(truth, column="crop")
    assert (samples.grouping, np.bincount(samples.groups).tolist()) == ("polygons", [4] * 6)
    assert np.bincount(draw(truth, VALUES).groups).tolist() == [12, 12]


def test_a_class_under_a_later_polygon_is_named():
    with pytest.warns(DbsWarning, match="under later polygons"):
        assert len(draw(collection([box(3, 3), box(2, 2, 5)]), column="crop").names) == 1


def test_polygons_on_several_threads_leave_the_warning_filters_alone(monkeypatch):
    rasterize, seen = features.rasterize, []

    def slowly(*arguments, **keywords):
        seen.append(list(warnings.filters))
        with warnings.catch_warnings(action="ignore"):  # As rasterio does, but for longer.
            time.sleep(0.01)
            return rasterize(*arguments, **keywords)

    monkeypatch.setattr(features, "rasterize", slowly)
    before = list(warnings.filters)
    with dask.config.set(num_workers=4):
        draw(collection([box(0, 0, max(SHAPE))]), column="crop")
    assert len(seen) > 1
    assert all(filters == before for filters in (*seen, warnings.filters))


def test_groups_from_a_column_of_the_points():
    points = pd.DataFrame({"row": range(5), "col": 0, "n": 1.5, "farm": [7, 7, 8, None, None]})
    assert draw(points, VALUES, "n").grouping == "pixels"
    here, there = (draw(points, VALUES, scene=scene_of(tile), groups="farm") for tile in (4, 5))
    assert (here.names, here.grouping) == (["n"], "groups")
    assert named(here)[:3].tolist() == ["7", "7", "8"]
    assert len(here.group_names) == 4
    assert {*here.group_names} & {*there.group_names} == {"7", "8"}


@pytest.mark.parametrize("form", ["numbers", "names", "file"])
def test_groups_from_an_image(tmp_path, form):
    numbers = np.indices(SHAPE)[0] // 4
    image = {"numbers": np.where(numbers < 2, numbers, np.nan)}.get(form)
    if form == "names":
        image = np.array(["0", "1", ""])[numbers]
    elif form == "file":
        image = write_raster(tmp_path / "g.tif", numbers[None].astype("u1"), nodata=2)
    names = named(draw(np.ones(SHAPE), groups=image))
    assert names[:128].tolist() == ["0"] * 64 + ["1"] * 64
    assert len({*names}) == 2 + 64


def test_polygons_stay_whole_under_an_image_of_groups():
    image = np.where(np.indices(SHAPE)[1] < 8, np.indices(SHAPE)[1], np.nan)
    samples = draw(collection([box(1, 1), box(10, 1)]), column="crop", groups=image)
    assert is_same_partition(samples.groups, samples.answers)


def test_groups_that_cannot_be_used():
    with pytest.raises(InputError, match=r"neither a column nor a file: farm; .* crop, code"):
        draw(collection(), column="crop", groups="farm")
    with pytest.raises(InputError, match="is an image too"):
        draw(np.ones(SHAPE), groups=[1, 2, 3])
    with pytest.warns(DbsWarning, match="none of the labelled samples"):
        draw(np.ones(SHAPE), groups=np.full(SHAPE, np.nan))


def sampled(truth, kind):
    """The samples, and the blocks that they lie in; 4 blocks of 64 are scanned."""
    scene = blank(128, 16)
    blocks = BlockSample(block_spans(scene), draw_blocks(scene, 4 / 64, 0))
    samples = draw(truth, kind, scene=scene, most=900, blocks=blocks)
    scanned = {window.corner for window in blocks.drawn}
    return samples, {tuple(place) for place in (samples.places // 16 * 16).tolist()}, scanned


def test_dense_truth_keeps_to_the_sampled_blocks_and_to_those_of_a_rare_class():
    labels = np.random.default_rng(0).integers(1, 3, (128, 128))
    samples, touched, scanned = sampled(labels.astype(float) + np.indices(labels.shape)[1], VALUES)
    assert (len(samples.places), touched) == (900, scanned)
    labels[0, :3] = labels[127, :3] = 3
    samples, touched, scanned = sampled(labels, LABELS)
    assert np.bincount(samples.answers)[2] == 6
    assert touched == scanned | {(0, 0), (112, 0)}


def test_sparse_truth_is_whole_in_any_sample():
    places = np.arange(40) * 3
    points = pd.DataFrame({"row": places, "col": places * 5 % 128, "n": places % 2})
    assert [len(sampled(points, kind)[0].places) for kind in (LABELS, VALUES)] == [40, 40]
