"""The types of the public functions' arguments.

pandas and scikit-learn ship no types, and one unknown type makes a whole union accept anything.
So protocols stand for their classes.
"""

import os
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, Literal, Protocol, TypeAlias, TypedDict

import dask.array as da
import xarray as xr
from numpy.typing import NDArray


class Frame(Protocol):
    """A pandas DataFrame or Series."""

    @property
    def iloc(self) -> Any: ...


class ParsedScene(Protocol):
    """dbs's own `Scene`, which the command line and jobs hand on so as to parse an array once."""

    def to_dataarray(self) -> xr.DataArray: ...


class Classifier(Protocol):
    """A scikit-learn classifier."""

    def fit(self, X: Any, y: Any, /) -> Any: ...
    def predict(self, X: Any, /) -> Any: ...


PathOrUrl: TypeAlias = str | os.PathLike[str]
AnyArray: TypeAlias = xr.DataArray | NDArray | da.Array
#: A cube, or a table with a spectrum per row. A file must be opened first.
SceneLike: TypeAlias = AnyArray | xr.Dataset | Frame | ParsedScene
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


#: Band numbers from 1, or text such as ``"1-5, 1340-1450nm"``.
BandList: TypeAlias = str | int | Iterable[int | str] | None


class SelectKeywords(TypedDict, total=False):
    """The keywords of `select_bands`, for its overloads and the accessor's."""

    labels: Truth | None
    values: Truth | None
    target: Truth | None
    column: Columns | None
    groups: Truth | None
    method: str | None
    seed: int
    exclude: BandList
    keep: BandList
    avoid: BandList
    sample: float | None
    screen: bool
    checkpoint: PathOrUrl | None
    progress: bool | None
    patch: Patch | None
    transform: Transform | None
    rank: int | None
    rows: int | None
    columns: int | None
    lambda1: float | None
    smoothness: float | None
    lambda2: float | None
    p: int | None
    beta: float | None
    tau: float | None
    tol: float | None
    max_iter: int | None
    thresholds: Thresholds | None
    dtype: Precision | None
    pick: Pick | None
    # The other methods' own.
    gamma1: float | None
    gamma2: float | None
    neighbours: float | None
    noise: float | None
    penalty: float | None
    pixels: float | None
    superpixels: float | None
    window: float | None
