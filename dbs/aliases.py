"""The types of the public functions' arguments.

pandas and scikit-learn ship no types, and one unknown type makes a whole union accept anything.
So protocols stand for their classes.
"""

import os
from collections.abc import Mapping, Sequence
from typing import Any, Literal, Protocol, TypeAlias

import dask.array as da
import xarray as xr
from numpy.typing import NDArray


class Frame(Protocol):
    """A pandas DataFrame or Series."""

    @property
    def iloc(self) -> Any: ...


class Classifier(Protocol):
    """A scikit-learn classifier."""

    def fit(self, X: Any, y: Any, /) -> Any: ...
    def predict(self, X: Any, /) -> Any: ...


PathOrUrl: TypeAlias = str | os.PathLike[str]
AnyArray: TypeAlias = xr.DataArray | NDArray | da.Array
#: A cube, or a table with a spectrum per row. A file must be opened first.
SceneLike: TypeAlias = AnyArray | xr.Dataset | Frame
Scenes: TypeAlias = SceneLike | Sequence[SceneLike]
#: Labels, values or targets: a file, a column's name, or the thing itself.
Truth: TypeAlias = PathOrUrl | SceneLike | Sequence[object] | Mapping[str, object]
Columns: TypeAlias = str | Sequence[str]
BandCount: TypeAlias = int | Literal["auto"]
ClassifierLike: TypeAlias = str | Classifier
Split: TypeAlias = Literal["random", "blocks"]

Patch: TypeAlias = int | Literal["scene"]
Transform: TypeAlias = Literal["fourier", "principal"]
Thresholds: TypeAlias = Literal["estimated", "exact"]
Precision: TypeAlias = Literal["float32", "float64"]
Pick: TypeAlias = Literal["informative", "centroid"]
