from dataclasses import replace

import numpy as np
import pytest
from matplotlib.figure import Figure

import dbs
from dbs.selection.summary import rebuilding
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


def test_an_unguided_selection_has_scores_until_it_is_saved(tmp_path):
    selection = dbs.select_bands(make_cube(), 3, method="uniform")
    ax = dbs.plot.scores(selection, Figure().subplots())
    line, (low, high) = ax.containers[0][0], ax.get_ylim()
    assert low < line.get_ydata().min() <= line.get_ydata().max() < high
    score = dict(line.get_xydata().tolist())[3]
    assert f"{score:.2f}%" in rebuilding(selection.to_dict())
    with pytest.raises(dbs.InputError, match="labels, values or a target"):
        dbs.plot.relevance(selection)
    with pytest.raises(dbs.InputError, match="no predictions"):
        dbs.plot.predictions(selection)
    selection.save(tmp_path / "s.json")
    with pytest.raises(dbs.InputError, match="was saved"):
        dbs.plot.scores(dbs.Selection.load(tmp_path / "s.json"))


def test_predictions_are_drawn_against_the_measured_value_that_is_named(guided):
    held_out = {"measured": [[0, 1], [2, 3]], "predicted": [[4, 5], [6, 7]]}
    guide = guided.guide | {"names": ["a", r"$\nonsense{$"], "predictions": held_out}
    ax = dbs.plot.predictions(replace(guided, guide=guide), guide["names"][1], Figure().subplots())
    ax.figure.draw_without_rendering()
    assert ax.collections[0].get_offsets().tolist() == [[2, 6], [3, 7]]


def test_the_confusion_matrix_has_a_row_of_shares_per_true_class(guided):
    held_out = {"confusion": [[0, 0, 3], [0, 1, 1], [1, 1, 9]]}
    guide = guided.guide | {"names": ["a", "b"], "predictions": held_out}
    ax = dbs.plot.predictions(replace(guided, guide=guide), ax=Figure().subplots())
    assert ax.images[0].get_array().tolist() == [[75, 25], [0, 100]]
