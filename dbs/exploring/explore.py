"""`explore`."""

from typing import TYPE_CHECKING, Unpack

from dbs.aliases import BandCount, Scenes, SelectKeywords
from dbs.errors import require
from dbs.exploring.exploration import Exploration

if TYPE_CHECKING:
    from dbs.exploring.widget import Explorer


def explore(scene: Scenes, k: BandCount = 15, **keywords: Unpack[SelectKeywords]) -> "Explorer":
    """Choose bands by hand in a notebook, in a widget that needs the extra ``notebook``.

    It shows the scene in false colour or in any one band, the spectrum of a pixel that you click,
    and a slider for k under the rebuilt signal, or a guide's score, against k. A click on a band
    keeps it, a second excludes it, and a third frees it. The scene is read once, at the start.

    Parameters
    ----------
    scene : DataArray, Dataset, array, DataFrame, or a list of them
        As for `select_bands`. Of several scenes, the first is shown; a table has no picture.
    k : int or "auto", default 15
        How many bands to start with, if the scene has that many.
    **keywords
        Those of `select_bands`.

    Returns
    -------
    ipywidgets.Widget
        Its ``selection`` is always the current `Selection`, and its ``call`` is the text of the
        call to `select_bands` that gives it.

    Raises
    ------
    InputError
        As `select_bands` does, or if the extra is missing.

    Notes
    -----
    The picture has up to 512 pixels a side. Of a larger scene it holds evenly spaced pixels, and a
    click takes the nearest. With a guide, each change is a new search, which for classes takes
    seconds.

    Examples
    --------
    >>> import dbs
    >>> import numpy as np
    >>> cube = np.random.default_rng(0).random((20, 20, 12)).cumsum(axis=2)  # (y, x, band)
    >>> explorer = dbs.explore(cube, 3, method="uniform")  # Last in a cell, it shows.
    >>> explorer.selection.bands, explorer.call
    ([3, 7, 11], "dbs.select_bands(scene, 3, method='uniform')")
    """
    require("anywidget", "notebook", "Exploring a scene")
    from dbs.exploring.widget import Explorer

    return Explorer(Exploration(scene, k, keywords))
