"""What all truth becomes: samples, drawn at random, each with a class or with values."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from dbs.errors import InputError, check_choice
from dbs.scene.cells import is_numeric, numbers_of, to_number
from dbs.scene.grid import Grid
from dbs.scene.scene import Scene
from dbs.scene.tiles import random_keys

LABELS, VALUES = "labels", "values"
#: What samples that share a group have in common. Regions are connected pixels of one answer.
PIXELS, REGIONS, POLYGONS, GROUPS = "pixels", "regions", "polygons", "groups"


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


class Drawn(NamedTuple):
    """Samples on their way from the tiles."""

    pixels: NDArray  #: row × width + column
    answers: NDArray
    groups: NDArray

    def take(self, which: NDArray) -> "Drawn":
        return Drawn(*(column[which] for column in self))


def first_by_random_key(most: int, seed: int, parts: list[Drawn]) -> Drawn:
    """Up to `most` samples, each pixel as likely as any other, and the same for any tiling."""
    drawn = Drawn(*map(np.concatenate, zip(*parts, strict=True)))
    return drawn.take(np.argsort(random_keys(drawn.pixels, seed), kind="stable")[:most])


def as_samples(drawn: Drawn, width: int, kind: str, names: list[str] | None) -> Samples:
    """Labels are positions in `names` or, without names, the classes' own numbers."""
    pixels, answers, groups = drawn.take(np.argsort(drawn.pixels, kind="stable"))
    if kind == LABELS:
        present, answers = np.unique(answers, return_inverse=True)
        names = [str(label) if names is None else names[label] for label in present]
    places = np.column_stack(np.divmod(pixels, width))
    groups = np.unique(groups, return_inverse=True)[1]
    return Samples(places, answers, groups, names or [], random_keys(pixels, 0))


def extent(bounds: Sequence[float], crs: Any) -> str:
    left, bottom, right, top = bounds
    system = f"in {crs}" if crs else "with no CRS"
    return f"x {left:.8g} to {right:.8g}, y {bottom:.8g} to {top:.8g} {system}"


def extent_of_grid(grid: Grid, shape: tuple[int, int]) -> str:
    rows, columns = shape
    if grid.transform is None:
        return f"{rows} rows and {columns} columns"
    corners = [[0, 0, columns, columns], [0, rows, 0, rows], [1, 1, 1, 1]]
    x, y, _ = np.reshape(tuple(grid.transform), (3, 3)) @ corners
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


def answers_of(
    table: pd.DataFrame, kind: str, column: Any, ignored: Sequence[str] = ()
) -> tuple[NDArray, NDArray, list[str]]:
    """Each row's answer, whether it has one, and the names of the classes or values."""
    decimal, table = table.attrs.get("decimal", "."), table.rename(columns=str)
    candidates = [name for name in table.columns if name not in ignored]
    if kind != LABELS and column is None and len(candidates) > 1:
        candidates = [name for name in candidates if is_numeric(table[name], decimal)]
    chosen = choose_columns(column, list(table.columns), candidates)
    if kind == LABELS:
        if len(chosen) > 1:
            raise InputError(f"Labels are one column, not {len(chosen)}: {', '.join(chosen)}.")
        answers, names = classes_of(table[chosen[0]], decimal)
        known: Any = answers >= 0
    else:
        answers = np.column_stack([numbers_of(table[name], name, decimal) for name in chosen])
        names, known = chosen, np.isfinite(answers).any(axis=1)
    if not known.any():
        raise InputError(f"The column {', '.join(chosen)} of the {kind} is empty.")
    return answers, known, names


def classes_of(cells: Any, decimal: str = ".") -> tuple[NDArray, list[str]]:
    """Positions among the names, or -1 where unlabelled; numbers are in numeric order."""
    codes, distinct = pd.factorize(np.asarray(cells, object))
    texts = [(c.decode(errors="replace") if isinstance(c, bytes) else str(c)) for c in distinct]
    texts = ["" if text.strip() in ("nan", "NaN") else text.strip() for text in texts]
    numbers = {text: to_number(text, decimal) for text in texts if text}
    finite = {text: n for text, n in numbers.items() if n is not None and math.isfinite(n)}
    if len(finite) < len(numbers):
        names = sorted(numbers)
    else:
        if fractions := [number for number in finite.values() if number % 1]:
            raise InputError(
                f"Labels must be whole numbers or names, and one is {fractions[0]:g}; "
                "give measurements as values."
            )
        texts = [text and str(int(text if text.isdecimal() else finite[text])) for text in texts]
        names = sorted(set(texts) - {""}, key=int)
    positions = {name: at for at, name in enumerate(names)}
    return np.array([*(positions.get(text, -1) for text in texts), -1])[codes], names
