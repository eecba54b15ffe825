from dataclasses import replace

import numpy as np
import pytest
from matplotlib.figure import Figure

import dbs
from tests.support import make_cube


@pytest.fixture(scope="module")
def guided():
    cube = make_cube()
    return dbs.select_bands(cube, 3, values=cube[..., 4] - 0.5 * cube[..., 15])


def test_relevance_marks_the_chosen_bands_and_their_alternatives(guided):
    selection = replace(guided, alternatives=[{"band": guided.bands[0], "bands": [9, 7]}])
    ax = dbs.plot.relevance(selection, Figure().subplots())
    marks = {each.get_label(): each.get_offsets() for each in ax.collections}
    for label, bands in (("chosen", guided.bands), ("nearly as good", [7, 9])):
        assert np.allclose(marks[label], [(b, guided.spectrum["relevance"][b - 1]) for b in bands])


def test_scores_show_their_errors_and_the_chosen_k(guided):
    ax, guide = dbs.plot.scores(guided, Figure().subplots()), guided.guide
    line, _, (bars,) = ax.containers[0]
    assert np.allclose(line.get_xydata(), np.transpose([guide["k"], guide["score"]]))
    assert np.allclose([np.ptp(bar[:, 1]) / 2 for bar in bars.get_segments()], guide["error"])
    assert list(ax.lines[-1].get_xdata()) == [3, 3]


@pytest.mark.parametrize("name", ["relevance", "scores"])
def test_names_are_not_formulas(guided, name):
    selection = replace(guided, guide=guided.guide | {"names": [r"$\nonsense{$"]})
    ax = getattr(dbs.plot, name)(selection, Figure().subplots())
    ax.figure.draw_without_rendering()
    assert ax.get_title("left") == r"For predicting $\nonsense{$"


@pytest.mark.parametrize("name", ["relevance", "scores"])
def test_an_unguided_selection_is_refused(name):
    with pytest.raises(dbs.InputError, match="labels, values or a target"):
        getattr(dbs.plot, name)(dbs.select_bands(make_cube(), 3, method="uniform"))
