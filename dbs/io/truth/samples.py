"""What all truth becomes: samples, drawn at random, each with a class or with values."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy import sparse

from dbs.errors import InputError, check_choice
from dbs.scene.grid import Grid, mapped
from dbs.scene.scene import Scene
from dbs.scene.tiles import random_keys

LABELS, VALUES = "labels", "values"
#: What samples that share a group have in common. Regions are connected pixels of one answer.
PIXELS, REGIONS, POLYGONS, GROUPS = "pixels", "regions", "polygons", "groups"
#: A draw holds this many samples of each class, or all that the class has.
LEAST_PER_CLASS = 30

MOST_CLASSES = 400


class TruthMissesError(InputError):
    """None of the truth lies on a pixel of the scene that counts."""


class Samples(NamedTuple):
    places: NDArray  #: (sample, 2): row and column, in raster order; two points may share a pixel
    answers: NDArray  #: labels: positions in `names`; values: (sample, value), NaN if unmeasured
    groups: NDArray  #: shared by samples that must stay on one side of a split
    names: list[str]  #: of the classes, or of the values
    keys: NDArray  #: random, and the same for any tiling or order of a table's rows
    grouping: str = PIXELS
    #: Of the user's own groups, by number. These, unlike polygons, may span several scenes.
    group_names: list[str] | None = None
    #: Each sample's polygon, point or row in the truth, which may serve several scenes.
    origins: NDArray | None = None

    def ungrouped(self) -> "Samples":
        return self._replace(groups=np.arange(len(self.groups)))


class Drawn(NamedTuple):
    """Samples on their way from the tiles."""

    pixels: NDArray  #: row × width + column
    answers: NDArray
    groups: NDArray

    @property
    def classes(self) -> NDArray | None:
        """None for values."""
        return self.answers if self.answers.ndim == 1 else None

    def take(self, which: NDArray) -> "Drawn":
        return Drawn(*(column[which] for column in self))


def first_by_key(keys: NDArray, most: int, classes: NDArray | None = None) -> NDArray:
    """Positions, in key order: the first `most`, and the first `LEAST_PER_CLASS` of each class."""
    is_early = np.ones(len(keys), bool)
    if most < len(keys):  # Only what may be taken is sorted.
        is_early = keys <= np.partition(keys, most)[most]
        if classes is not None:
            labels, counts = np.unique(classes[is_early], return_counts=True)
            is_early |= ~np.isin(classes, labels[counts >= LEAST_PER_CLASS])
    order = np.flatnonzero(is_early)[np.argsort(keys[is_early], kind="stable")]
    if classes is None or most >= len(keys):
        return order[:most]
    return order[(np.arange(len(order)) < most) | (ranks_within(classes[order]) < LEAST_PER_CLASS)]


def ranks_within(classes: NDArray) -> NDArray:
    """For each entry, how many of its class come before it."""
    return pd.Series(classes).groupby(classes).cumcount().to_numpy()


def thin(most: int, seed: int, parts: list[Drawn]) -> Drawn:
    """By `first_by_key`, with keys that go by position; so the same for any tiling."""
    drawn = Drawn(*map(np.concatenate, zip(*parts, strict=True)))
    return drawn.take(first_by_key(random_keys(drawn.pixels, seed), most, drawn.classes))


def check_class_count(classes: NDArray, most: float) -> None:
    if len(pd.unique(classes)) > most:
        raise InputError(
            f"The labels have more than {most} classes. If they are measurements, give "
            "them as `values=`; if they number fields or samples, as `groups=`."
        )


def numbered_rows(table: NDArray) -> NDArray:
    """A number that equal rows share. Here NaN equals NaN."""
    rows = np.nan_to_num(table.reshape(len(table), -1), nan=np.inf)
    return np.unique(rows, axis=0, return_inverse=True)[1].ravel()


def components(first: NDArray, second: NDArray, count: int) -> NDArray:
    """For each of `count` things, a number that it shares with all to which pairs link it."""
    links = sparse.coo_array((np.ones(len(first), bool), (first, second)), (count, count))
    return sparse.csgraph.connected_components(links, directed=False)[1]


def joined(groups: NDArray, others: NDArray) -> NDArray:
    """Samples that share either kind of group share one of these."""
    first, second = pd.factorize(groups)[0], pd.factorize(others)[0] + len(groups)
    return components(first, second, 2 * len(groups))[first]


def as_samples(
    drawn: Drawn, keys: NDArray, scene: Scene, names: list[str] | None, grouping: str
) -> Samples:
    """From a draw in key order. Its classes are positions in `names`, or else their own names."""
    numbered = drawn._replace(groups=pd.factorize(drawn.groups)[0])
    order = np.argsort(drawn.pixels, kind="stable")
    pixels, answers, groups = numbered.take(order)
    if drawn.classes is not None:
        present, answers = np.unique(answers, return_inverse=True)
        names = [str(label) if names is None else names[label] for label in present]
    places = np.column_stack(np.divmod(pixels, scene.shape[1]))
    return Samples(places, answers, groups, names or [], keys[order], grouping)


def extent(bounds: Sequence[float], crs: Any) -> str:
    left, bottom, right, top = bounds
    system = f"in {crs}" if crs else "with no CRS"
    return f"x {left:.8g} to {right:.8g}, y {bottom:.8g} to {top:.8g} {system}"


def extent_of_grid(grid: Grid, shape: tuple[int, int]) -> str:
    rows, columns = shape
    if grid.transform is None:
        return f"{rows} rows and {columns} columns"
    x, y = mapped(grid.transform, *np.meshgrid([0, columns], [0, rows]))
    return extent((x.min(), y.min(), x.max(), y.max()), grid.crs)


def truth_misses(kind: str, truth_extent: str | None, scene: Scene) -> TruthMissesError:
    pixel = "pixel" if scene.mask is None else "pixel within the mask"
    where = f" They span {truth_extent}, and the scene {extent_of_grid(scene.grid, scene.shape)}."
    return TruthMissesError(
        f"The {kind} miss the scene: no {pixel} has one.{where if truth_extent else ''} "
        "Check that they belong to this scene, and their coordinates and CRS."
    )


def choose_columns(column: Any, known: Sequence[str], candidates: Sequence[str]) -> list[str]:
    """The names in `column`, a list or separated by commas; else the only candidate."""
    if column is None:
        if len(candidates) == 1:
            return list(candidates)
        listed = ", ".join(candidates or known) or "none"
        raise InputError(f"Say with `column=` which to use; the choices are: {listed}.")
    if not isinstance(column, list | tuple):
        column = [column] if column in known else map(str.strip, str(column).split(","))
    names = list(dict.fromkeys(map(str, column)))
    for name in names or [""]:
        check_choice("column", name, known)
        if list(known).count(name) > 1:
            raise InputError(f"Several columns are called {name!r}; give each a name of its own.")
    return names
