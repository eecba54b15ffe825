"""Numbers that stand for "no answer" without being declared so, such as -9999.

Among values, -9999, -999, -99, the limits of integer types and 1e30 or more are no answer when far
from the rest; 255, 999, 9999 and 99999 stay measurements, with a warning. Among numbered classes,
255 or 65535 is no answer beside two or more classes below half of it.
"""

import numpy as np
from numpy.typing import NDArray

from dbs.errors import warn
from dbs.scene.cells import HUGE

_NINES = -99, -99.9, -99.99, -999, -999.9, -999.99, -9999, -9999.9, -9999.99, -99999, -999999
_TYPE_LIMITS = -(2**31), -32768, -32767, 32767, 65535, 2**31 - 1, 2**32 - 1
# Also in use as codes, but skewed measurements may reach them.
_DOUBTFUL = 255, 999, 9999, 99999
_WHITE = 255


def fill_among_values(values: NDArray, name: str) -> list[float]:
    """The codes that lie far from the other values, and so are no measurements. Warns of them."""
    distinct = np.unique(values[np.isfinite(values)])
    is_code, is_doubtful = _is_code(distinct), np.isin(distinct, _DOUBTFUL)
    is_far = _is_far(distinct, distinct[~is_code & ~is_doubtful])
    if len(fill := distinct[is_code & is_far]):
        warn(f"{_listed(fill)} among the values of {name!r} was taken as unmeasured.")
    if len(doubtful := distinct[is_doubtful & is_far]):
        warn(
            f"{_listed(doubtful)} lies far from the other values of {name!r}, and counts as a "
            "measurement; if it is none, empty those cells or declare it as nodata."
        )
    return fill.tolist()


def fill_among_classes(classes: NDArray) -> list[float]:
    """Likewise, among the numbers of classes."""
    distinct, counts = np.unique(classes, return_counts=True)
    is_code = _is_code(distinct) | (distinct == _WHITE)
    others = distinct[~is_code]
    # Beside one other class, or as the last of evenly spread greys, it may well be a class.
    is_apart = (len(others) > 1) & (np.abs(distinct) > 2 * np.abs(others).max(initial=0))
    is_fill = is_code & (is_apart | ((distinct < 0) & (others >= 0).all()))
    if len(fill := distinct[is_fill]):
        warn(f"The label {_listed(fill)} was taken as unlabelled; if it is a class, renumber it.")
    elif len(others) and is_code[counts.argmax()]:
        warn(
            f"The commonest label is {_listed(distinct[[counts.argmax()]])}, and counts as a "
            "class; if it means unlabelled, empty those cells or declare it as nodata."
        )
    return fill.tolist()


def _is_code(numbers: NDArray) -> NDArray:
    # As float32 rounds them.
    is_listed = np.isclose(numbers[:, None], [*_NINES, *_TYPE_LIMITS], rtol=1e-7, atol=0)
    return is_listed.any(axis=1) | (np.abs(numbers) >= HUGE)


def _is_far(numbers: NDArray, others: NDArray) -> NDArray:
    """Beyond them by more than their range, or negative where none of them is."""
    if not len(others):
        return np.ones(len(numbers), bool)
    low, high = others.min(), others.max()
    return (numbers < 2 * low - high) | (numbers > 2 * high - low) | ((numbers < 0) & (low >= 0))


def _listed(numbers: NDArray) -> str:
    return " or ".join(f"{number:.7g}" for number in numbers)
