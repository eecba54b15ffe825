import sys

import dask.array as da
import numpy as np
import pytest
import xarray as xr
from matplotlib.figure import Figure

import dbs
from tests.support import make_cube, wavelengths


@pytest.fixture
def ax():
    figure = Figure(layout="constrained")
    yield figure.subplots()
    figure.draw_without_rendering()


@pytest.fixture
def selection(geotiff):
    return dbs.select_bands(dbs.open_scene(geotiff), 4, exclude="1-2")


def labelled(artists, label):
    return next(artist for artist in artists if artist.get_label() == label)


@pytest.mark.parametrize(
    ("name", "column", "factor"),
    [("spectrum", "mean", 1), ("noise", "noise", 1), ("rebuilt", "rebuilt", 100)],
)
def test_the_chosen_bands_are_marked_on_the_curve(selection, ax, name, column, factor):
    assert getattr(dbs.plot, name)(selection, ax=ax) is ax
    expected = [
        (wavelengths(24)[at], factor * selection.spectrum[column][at]) for at in selection.indices
    ]
    assert np.allclose(labelled(ax.collections, "chosen").get_offsets(), expected)
    assert len(labelled(ax.collections, "left out").get_paths()) == 2


@pytest.mark.parametrize("bands", [1, 24])
def test_without_wavelengths_or_groups(ax, bands):
    dbs.plot.spectrum(dbs.select_bands(make_cube(bands=bands), 1, method="uniform"), ax)
    assert ax.get_xlabel() == "band"


def test_correlation_ignores_missing_pixels_and_bands(cube, ax):
    cube = cube.astype(float)
    cube[:3], cube[:, :, 5] = np.nan, np.nan
    drawn = dbs.plot.correlation(cube, ax=ax).images[0].get_array().filled(np.nan)
    np.testing.assert_allclose(drawn, np.corrcoef(cube[3:].reshape(-1, 24).T))


def test_components_show_one_band_of_each_part(geotiff):
    parts = dbs.decompose(dbs.open_scene(geotiff))
    axes = dbs.plot.components(parts, 7, (2, 3, 10, 12), Figure().subplots(1, 3))
    for ax, part in zip(axes, (parts.observed, parts.low_rank, parts.sparse), strict=True):
        np.testing.assert_allclose(ax.images[0].get_array(), part.sel(band=7)[3:15, 2:12])


def test_false_colour_orders_and_stretches_its_bands(cube, ax):
    cube = cube.astype(float)
    cube[0] = np.nan
    image = dbs.plot.false_colour(cube, [20, 3, 11], ax=ax).images[0].get_array()
    for channel, band in enumerate([20, 3, 11]):
        assert (
            np.corrcoef(image[1:, :, channel].ravel(), cube[1:, :, band - 1].ravel())[0, 1] > 0.99
        )
    assert (image[0, :, 3].max(), image[1:, :, 3].min()) == (0, 1)


@pytest.mark.parametrize("name", ["false_colour", "correlation"])
def test_a_huge_scene_is_read_in_a_few_tiles(ax, name):
    reads = []

    def tile():
        reads.append(1)
        return np.random.default_rng(0).random((512, 512, 4))

    scene = da.map_blocks(tile, chunks=((512,) * 60, (512,) * 60, (4,)), meta=np.empty((0, 0, 0)))
    getattr(dbs.plot, name)(scene, ax=ax)
    assert 0 < len(reads) <= 12


def test_convergence(selection, cube, ax):
    changes = [step["change"] for step in selection.solver["history"]]
    assert list(dbs.plot.convergence(selection, ax).lines[0].get_ydata()) == changes
    with pytest.raises(dbs.InputError, match="history"):
        dbs.plot.convergence(dbs.select_bands(cube, 2, method="uniform"))


def test_accuracy_draws_means_and_keeps_names_as_text(cube, ax):
    labels = (cube[:, :, 3] > np.median(cube[:, :, 3])) + 1
    results = dbs.evaluate(cube, labels, {r"_$\oops$": "ocf"}, [2, 4], classifier="knn", repeats=2)
    dbs.plot.accuracy(results, "kappa", ax=ax)
    means = results["kappa"].mean(["classifier", "repeat"])
    assert np.allclose([bars.lines[0].get_ydata().astype(float) for bars in ax.containers], means)
    assert len(ax.get_legend().get_texts()) == 3


def test_without_matplotlib_the_extra_is_named(selection, monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib.pyplot", None)
    with pytest.raises(dbs.InputError, match="'plot' extra"):
        dbs.plot.spectrum(selection)


@pytest.mark.parametrize(
    "part", [{"k": 2}, {"selector": "mine"}, {"classifier": "knn", "repeat": 0}]
)
def test_accuracy_takes_a_part_of_the_results(cube, ax, part):
    labels = (cube[:, :, 3] > np.median(cube[:, :, 3])) + 1
    results = dbs.evaluate(cube, labels, {"mine": [1, 5, 9]}, [2, 4], classifier="knn").sel(part)
    dbs.plot.accuracy(results, ax=ax)
    drawn = sum(len(bars.lines[0].get_xdata()) for bars in ax.containers)
    assert drawn == results["rebuilt_signal"].count()


def test_false_colour_passes_over_empty_bands_or_names_them(cube, ax):
    cube = cube.astype(float)
    cube[:, :, 11:14] = np.nan
    assert dbs.plot.false_colour(cube, ax=ax).images[0].get_array()[:, :, 3].all()
    with pytest.raises(dbs.InputError, match="Band 13 has no valid"):
        dbs.plot.false_colour(cube, [1, 13, 20], ax=ax)


@pytest.mark.parametrize("wrong", ["text", 3, [1, 2], xr.Dataset()])
@pytest.mark.parametrize("name", dbs.plot.__all__)
def test_an_argument_of_the_wrong_kind_is_refused(cube, name, wrong):
    scene = [cube] if name in ("correlation", "false_colour") else []
    with pytest.raises(dbs.InputError):
        getattr(dbs.plot, name)(*scene, wrong)
