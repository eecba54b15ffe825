from itertools import pairwise

import dask.array as da
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import dbs
from dbs.methods.thbscur.parameters import SolverParameters
from dbs.methods.thbscur.patches import PatchSolver, overlap_of, patch_spans
from dbs.scene.tiles import Tile
from dbs.statistics.pooled import Normaliser
from tests.support import make_cube, pixels, write_geotiff


def error_of(parts):
    observed = pixels(parts.observed).astype(float)
    misfit = np.linalg.norm(pixels(parts.low_rank) - observed)
    return misfit / np.linalg.norm(observed - observed.mean(axis=(0, 1)))


def mosaic(cube, crops, side=48):
    random = np.random.default_rng(0)

    def crop():
        top, left = random.integers(len(cube) - side, size=2)
        return np.rot90(cube[top : top + side, left : left + side], random.integers(4))

    return np.vstack([np.hstack([crop() for _ in range(crops)]) for _ in range(crops)])


@pytest.fixture
def solved(monkeypatch):
    """The corners of the patches that B has solved."""
    corners, solve = [], PatchSolver.low_rank
    monkeypatch.setattr(
        PatchSolver, "low_rank", lambda s, p: corners.append(p.corner) or solve(s, p)
    )
    return corners


@given(st.integers(1, 3000), st.integers(8, 200))
def test_patches_cover_an_axis_and_overlap(size, side):
    spans = patch_spans(size, side)
    assert (spans[0].start, spans[-1].stop) == (0, size)
    assert {len(span) for span in spans} == {min(size, side)}
    assert all(overlap_of(side) <= a.stop - b.start < side for a, b in pairwise(spans))


@pytest.mark.slow
def test_b_is_the_scene_at_any_size_and_shows_no_seam(pines):
    large = mosaic(pines[:, :, ::10], 7)
    parts = dbs.decompose(large)
    assert error_of(parts) < 0.25 < 0.6 < error_of(dbs.decompose(large, patch="scene", tol=0))
    steps = np.abs(np.diff(pixels(parts.low_rank) - large, axis=1)).mean(axis=(0, 2))
    borders = [
        end - 1 for span in patch_spans(len(large), 40)[1:-1] for end in (span.start, span.stop)
    ]
    assert steps[borders].mean() < 1.2 * np.delete(steps, borders).mean()


def test_blending_gives_back_what_every_patch_agrees_on(monkeypatch, random):
    monkeypatch.setattr(PatchSolver, "low_rank", lambda solver, patch: patch.values)
    cube = make_cube(141, 83, 6).astype(float)
    cube[random.random(cube.shape[:2]) < 0.1] = cube[:50, :50] = np.nan
    parts = dbs.decompose(da.from_array(cube, (33, 17, -1)), patch=24, dtype="float64")
    np.testing.assert_allclose(pixels(parts.low_rank), cube, rtol=1e-12)
    np.testing.assert_array_equal(pixels(parts.sparse), cube * 0)


def test_a_window_costs_its_own_patches_and_each_is_solved_once(solved):
    parts = dbs.decompose(make_cube(400, 400, 6), rank=4)
    assert not solved
    parts.low_rank[:, 200:220, 200:220].compute()
    assert 0 < len(solved) <= 36
    assert np.abs(np.array(solved) - 200).max() < 130
    solved.clear()
    da.compute(parts.low_rank[:, :100].data, parts.sparse[:, :100].data)
    assert len(solved) == len(set(solved)) > 36


@pytest.mark.parametrize("transform", ["fourier", "principal"])
def test_b_and_s_do_not_depend_on_tiles(tmp_path, transform):
    cube = make_cube(90, 75, 12)
    mask = np.add.outer(np.arange(90), np.arange(75)) > 50
    path = write_geotiff(tmp_path / "a.tif", cube)
    one, other = (
        dbs.decompose(dbs.open_scene(path, mask=mask, tile=tile), transform=transform)
        for tile in (None, 23)
    )
    assert np.array_equal(np.isnan(one.low_rank[0]), ~mask)
    np.testing.assert_allclose(one.low_rank, other.low_rank, rtol=1e-4)
    np.testing.assert_allclose(one.sparse, other.sparse, atol=1)


def test_the_solved_patches_do_not_grow_with_the_scene():
    assert 4 <= len(dbs.decompose(make_cube(600, 600, 6))._fitted.fit.solutions[0].histories) <= 8


def test_a_little_land_in_a_scene_of_sea_is_solved_too(pines, random):
    land = pines[:, :, ::5].astype("float32")
    scene = random.normal(land.min(axis=(0, 1)), 8, (500, 500, 40)).astype("float32")
    scene[300:387, 100:187] = land[:87, :87]
    gram = dbs.decompose(scene)._fitted.fit.solutions[0].gram
    spectra = (scene.reshape(-1, 40) - scene.min()) / np.ptp(scene)
    local = np.trace(gram - np.outer(spectra.mean(axis=0), spectra.mean(axis=0)))
    assert local > 5 * 40 * (8 / np.ptp(scene)) ** 2  # Far more than the sea's noise.


def test_a_patch_too_large_for_one_task_is_refused():
    with pytest.raises(dbs.InputError, match="give at most 579"):
        dbs.decompose(da.zeros((2000, 2000, 200)), patch="scene", transform="principal")


def test_parameters_that_the_principal_transform_ignores_are_named(cube):
    with pytest.warns(dbs.DbsWarning, match="makes no use of rank"):
        dbs.decompose(cube, transform="principal", rank=5)


def test_a_round_leaves_its_state_for_a_replay(cube):
    normaliser = Normaliser(np.arange(24), None, np.full(24, 1 / cube.max()), np.zeros(24))
    solver = PatchSolver(normaliser, SolverParameters(tol=0), 0.1, 0)
    patch = solver.scale(Tile(np.moveaxis(cube, 2, 0)))
    paused = solver.solve_round(patch, None, 2)
    first, again = (solver.solve_round(patch, paused, 4) for _ in range(2))
    assert len(first.history) == 4
    assert first.history == again.history
