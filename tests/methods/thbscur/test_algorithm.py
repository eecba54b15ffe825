"""What joins the two stages: BᵀB, its pooling over scenes, and the report on the solves."""

import numpy as np
import pytest

import dbs
from dbs.execution.executors import LocalExecutor
from dbs.methods.thbscur.clustering import embed, group_bands
from dbs.methods.thbscur.parameters import Parameters
from dbs.scene.scene import Scene
from dbs.selection.options import Options
from dbs.selection.pipeline import scan_scenes
from tests.support import make_cube, pixels


def test_the_whole_scenes_gram_is_that_of_b():
    cube = make_cube(bands=8, dtype="float64")
    parts = dbs.decompose(cube, patch="scene", thresholds="exact", dtype="float64")
    spectra = (pixels(parts.low_rank).reshape(-1, 8) - cube.min()) / np.ptp(cube)
    (solution,) = parts._fitted.fit.solutions
    np.testing.assert_allclose(solution.gram, spectra.T @ spectra / len(spectra), rtol=1e-9)


def test_a_scene_weighs_as_its_pixels_do():
    scenes = [Scene.of(make_cube(40, 36, 8)), Scene.of(make_cube(12, 12, 8, seed=1))]
    fit = scan_scenes(LocalExecutor(), scenes, Options()).fit("thbscur", Parameters()).fit
    large, small = (solution.gram for solution in fit.solutions)
    np.testing.assert_allclose(fit.choose.__self__.gram, (10 * large + small) / 11)


def test_the_report_is_on_the_patch_that_fared_worst(pines):
    cube, keywords = pines[:, :, ::10], {"patch": 16, "rank": 4, "tol": 0.004}
    with pytest.warns(dbs.DbsWarning, match=r"on [1-7] of 8 sampled patches"):
        parts = dbs.decompose(cube, max_iter=6, **keywords)
    assert (parts.converged, len(parts.history)) == (False, 6)


def test_the_papers_pick_is_the_band_nearest_each_centroid(random):
    images = np.repeat(10 * random.normal(size=(3, 50)), 5, axis=0) + random.normal(size=(15, 50))
    nearest = [
        5 * n + np.linalg.norm(group - group.mean(axis=0), axis=1).argmin()
        for n, group in enumerate(images.reshape(3, 5, 50))
    ]
    assert sorted(group_bands(embed(images @ images.T), 3, 0).central) == nearest
