import dask
import numpy as np
import pytest
import scipy.io

import dbs
from dbs.methods.thbscur import sampled_lines
from dbs.methods.thbscur.parameters import SolverParameters
from tests.methods.thbscur import reference
from tests.support import damaged, make_cube, no_computing, pixels, shared_data

SAMPLING = {"rank": 4, "rows": 9, "columns": 8}


def compare(
    cube,
    valid=None,
    *,
    p,
    smoothness,
    thresholds,
    steps=8,
    dtype="float64",
    patch="scene",
    **sampling,
):
    """dbs's and the reference's B, S and history, on the scene's [0, 1] scale."""
    valid = np.ones(cube.shape[:2], bool) if valid is None else valid
    low, extent, sampling = cube[valid].min(), np.ptp(cube[valid]), SAMPLING | sampling
    lambda2 = smoothness / cube[valid].size ** (p - 1)
    weights = {"lambda1": 0.01, "lambda2": lambda2, "beta": 0.2, "tau": 0.25, "p": p}
    found = dbs.decompose(
        np.where(valid[:, :, None], cube, np.nan),
        **weights | sampling,
        thresholds=thresholds,
        max_iter=steps,
        tol=0,
        dtype=dtype,
        patch=patch,
    )
    counts = valid.sum(axis=1), valid.sum(axis=0)
    lines = sampled_lines.SampledLines.draw(
        valid.shape, cube.shape[2], SolverParameters(**sampling), 0, counts
    ).lines
    b, s, history = reference.solve(
        (cube - low) / extent, valid, *lines, rank=sampling["rank"], steps=steps, **weights
    )
    assert np.array_equal(np.isnan(pixels(found.low_rank)).any(axis=2), ~valid)
    parts = (pixels(found.low_rank)[valid] - low) / extent, pixels(found.sparse)[valid] / extent
    return (*parts, found.history), (b[valid], s[valid], history)


@pytest.fixture(params=["one block", "ragged blocks", "one patch", "one densely sampled patch"])
def layout(request, monkeypatch):
    if request.param == "ragged blocks":
        monkeypatch.setattr(sampled_lines, "BLOCK_VALUES", 700)
    lines = {"rows": 17, "columns": 15} if "densely" in request.param else {}
    return {"patch": 30 if "patch" in request.param else "scene"} | lines


@pytest.mark.parametrize("bands", [11, 12])
@pytest.mark.parametrize(
    ("p", "smoothness", "thresholds"),
    [(1, 0.002, "estimated"), (2, 0.1, "exact"), (3, 3.0, "exact"), (4, 100.0, "exact")],
)
def test_matches_the_reference(layout, bands, p, smoothness, thresholds):
    cube = make_cube(bands=bands, dtype="float64")
    found, expected = compare(cube, p=p, smoothness=smoothness, thresholds=thresholds, **layout)
    assert np.abs(found[0] - expected[0]).max() < 1e-8
    assert np.abs(found[1] - expected[1]).max() < 1e-8
    assert expected[1].any()


def test_masks_and_history_match_the_reference(layout, random):
    valid = random.random((30, 26)) > 0.1
    valid[:5] = valid[:, -4:] = False
    cube = make_cube(bands=12, dtype="float64")
    found, expected = compare(cube, valid, p=2, smoothness=0.1, thresholds="exact", **layout)
    assert np.abs(found[0] - expected[0]).max() < 1e-8
    for number, (step, wanted) in enumerate(zip(found[2], expected[2], strict=True), 1):
        assert step == pytest.approx(wanted | {"iteration": number}, rel=1e-6)


@pytest.mark.parametrize("dtype", ["float32", "float64"])
@pytest.mark.parametrize(("p", "smoothness"), [(2, 0.1), (3, 3.0), (4, 100.0)])
@pytest.mark.slow_but_first
def test_estimated_thresholds_stay_within_half_a_per_cent(pines, p, smoothness, dtype):
    cube = pines[:80, :70, ::5].astype("float64")
    sampling = {"rank": 8, "rows": 20, "columns": 20, "steps": 15, "dtype": dtype}
    found, expected = compare(cube, p=p, smoothness=smoothness, thresholds="estimated", **sampling)
    assert np.linalg.norm(found[0] - expected[0]) < 0.005 * np.linalg.norm(expected[0])


def test_defaults_converge_on_indian_pines(pines):
    parts = dbs.decompose(pines)
    assert parts.converged
    assert parts.history[-1]["objective"] < parts.history[0]["objective"]


def test_defaults_converge_on_salinas_a():
    file = shared_data("labelled/salinas_a/SalinasA_corrected.mat")
    assert dbs.decompose(scipy.io.loadmat(file)["salinasA_corrected"]).converged


@pytest.mark.parametrize(
    "model", [{"patch": "scene", "tol": 0}, {"transform": "principal"}], ids=str
)
@pytest.mark.slow_but_first
def test_low_rank_part_sheds_stripes_and_impulses(pines, model):
    noisy, _ = damaged(pines)
    low_rank = pixels(dbs.decompose(noisy, max_iter=20, **model).low_rank)
    assert np.linalg.norm(low_rank - pines) < 0.65 * np.linalg.norm(noisy - pines)


def test_running_out_of_steps_is_reported(cube):
    with pytest.warns(dbs.DbsWarning, match="max_iter=2"):
        parts = dbs.decompose(cube, max_iter=2, tol=1e-9)
    assert not parts.converged
    assert len(parts.history) == 2


@pytest.mark.parametrize("tau", [3, 100, 1e30, 1e300])
@pytest.mark.parametrize("p", [1, 2, 4])
def test_divergence_names_tau(cube, tau, p):
    with pytest.raises(dbs.DivergenceError, match="tau="):
        dbs.select_bands(cube, 4, tau=tau, p=p, beta=1)


def test_parts_are_lazy_and_in_the_scenes_units(cube):
    parts = dbs.decompose(cube)
    with no_computing():
        rest = parts.observed - parts.low_rank - parts.sparse
    assert float(abs(rest).max()) <= 0.02 * np.ptp(cube) * 1.001
    assert float(abs(rest).mean()) < 0.01 * cube.mean()


@pytest.mark.parametrize(
    "bad",
    [
        {"rank": 0},
        {"p": 5},
        {"beta": 0},
        {"tau": float("nan")},
        {"max_iter": 2.5},
        {"lambda1": "0.1"},
        {"thresholds": "fast"},
        {"smoothness": 1, "lambda2": 1},
        {"lamda1": 0.1},
        {"pick": "best"},
        {"seed": -1},
        {"patch": 3},
        {"patch": "all"},
        {"transform": "wavelet"},
        {"sample": 5},
        {"sample": 0.1, "patch": "scene"},
    ],
)
def test_bad_parameters_are_named(cube, bad):
    with pytest.raises(dbs.InputError, match=next(iter(bad))):
        dbs.decompose(cube, **bad)


@pytest.mark.parametrize("patch", [16, "scene"])
def test_beyond_threads_a_task_may_run_twice(cube, patch):
    def twice(tasks, keys, **options):
        dask.get(tasks, keys)
        return dask.get(tasks, keys, **options)

    with dask.config.set(scheduler=twice):
        repeated = dbs.decompose(cube, max_iter=13, tol=0, patch=patch)
    assert repeated.history == dbs.decompose(cube, max_iter=13, tol=0, patch=patch).history
