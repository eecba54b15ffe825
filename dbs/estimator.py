"""`BandSelector`: band selection as a scikit-learn feature selector."""

from collections.abc import Mapping, Sequence
from typing import Any, Literal, Self, TypeAlias, TypeGuard

import dask.array as da
import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray
from sklearn.base import BaseEstimator
from sklearn.feature_selection import SelectorMixin
from sklearn.utils.validation import check_is_fitted, validate_data

from dbs.aliases import AnyArray, BandCount, BandList, SceneLike, Truth
from dbs.errors import InputError, check_choice, check_type
from dbs.methods.base import parse_parameters
from dbs.scene.axes import DIMENSIONS, identify_axes
from dbs.scene.from_xarray import masked_as_nan
from dbs.scene.headings import band_family, run_like_wavelengths
from dbs.selection.select import select_bands

Samples: TypeAlias = SceneLike | Sequence[Sequence[float]]


class BandSelector(SelectorMixin, BaseEstimator):
    """Keep k bands of a pixels × bands table or of a cube. ``y`` is used only with `guide`.

    Parameters
    ----------
    k : int or "auto", default "auto"
        How many bands to keep, or ``"auto"``.
    method : str, optional
        By default ``"thbscur"`` for a cube and ``"max-info"`` for a table. A table does not say
        which pixels are neighbours, so ``"thbscur"``, ``"sr-ssim"`` and ``"mgsr"`` refuse it.
    guide : {"labels", "values"}, optional
        ``"labels"`` if ``y`` holds classes, ``"values"`` if it holds measured values.
    params : dict, optional
        The method's own, such as ``{"rank": 8}``.
    seed, exclude, keep, screen
        As for `select_bands`; a table's columns are bands 1, 2, …, and a DataFrame's headings may
        give their wavelengths.

    Attributes
    ----------
    selection_ : Selection
        The chosen bands, with the record of how.
    n_features_in_ : int
        How many bands it was fitted on.

    Examples
    --------
    >>> import dbs
    >>> import numpy as np
    >>> spectra = np.random.default_rng(0).random((100, 20))
    >>> dbs.BandSelector(k=2, method="uniform").fit(spectra).get_support(indices=True).tolist()
    [5, 15]
    """

    def __init__(
        self,
        k: BandCount = "auto",
        method: str | None = None,
        *,
        guide: Literal["labels", "values"] | None = None,
        params: dict[str, Any] | None = None,
        seed: int = 0,
        exclude: BandList = None,
        keep: BandList = None,
        screen: bool = True,
    ) -> None:
        self.k, self.method, self.guide, self.params = k, method, guide, params
        self.seed, self.exclude, self.keep, self.screen = seed, exclude, keep, screen

    def fit(self, X: Samples, y: Truth | None = None, groups: Truth | None = None) -> Self:
        """Choose the bands. NaN or masked pixels do not count.

        Parameters
        ----------
        X : table or cube
            A pixels × bands table, or a scene as for `select_bands`.
        y : array, optional
            Classes or measured values, in the order of a table's rows; ignored without `guide`.
        groups : array, optional
            Likewise, which rows belong together; see `select_bands`.

        Returns
        -------
        BandSelector
            This selector, fitted.

        Raises
        ------
        InputError
            If a parameter or the data cannot be used, or `guide` is set and `y` is missing.

        Examples
        --------
        >>> import dbs
        >>> import numpy as np
        >>> spectra = np.random.default_rng(0).random((100, 20))
        >>> dbs.BandSelector(k=1, guide="values").fit(spectra, spectra[:, 4]).selection_.bands
        [5]
        """
        if not isinstance(self.k, str) and np.ndim(self.k):
            raise InputError(f"k must be one number or 'auto', not {self.k!r}.")
        if self.guide is not None:
            check_choice("guide", self.guide, ("labels", "values"))
            if y is None:
                raise InputError("BandSelector requires y to be passed, but the target y is None.")
        if _is_scene(X):
            scene, method = X, self.method or "thbscur"
            self.__dict__.pop("feature_names_in_", None)
        else:
            method = self.method or "max-info"
            scene = _with_headings(self._as_table(masked_as_nan(X)), getattr(X, "columns", ()))
            y, groups = _by_position(y), _by_position(groups)
        if self.params is not None:
            check_type("params", self.params, Mapping)
            parse_parameters(method, self.params)
        shared = {name: getattr(self, name) for name in ("seed", "exclude", "keep", "screen")}
        shared |= {self.guide: y, "groups": groups} if self.guide else {}
        self.selection_ = select_bands(scene, self.k, method=method, **shared, **self.params or {})
        self.n_features_in_ = len(self.selection_.spectrum["band"])
        return self

    def transform(self, X: Samples) -> Any:
        """Keep the chosen bands.

        Parameters
        ----------
        X : table or cube
            With the same bands as the data that the selector was fitted on.

        Returns
        -------
        table or cube
            A cube stays lazy, and keeps its kind and the order of its axes.

        Raises
        ------
        sklearn.exceptions.NotFittedError
            Before `fit`.
        ValueError
            If `X` has other bands; for a cube, it is an `InputError`.

        Examples
        --------
        >>> import dbs
        >>> import numpy as np
        >>> spectra = np.random.default_rng(0).random((100, 20))
        >>> dbs.BandSelector(k=2, method="uniform").fit(spectra).transform(spectra).shape
        (100, 2)
        """
        check_is_fitted(self)
        if not _is_scene(X):
            return super().transform(masked_as_nan(X))
        if isinstance(X, xr.Dataset):
            return self.selection_.apply(X)
        if isinstance(X, xr.DataArray):
            reduced = self.selection_.apply(X)
            axes = identify_axes(X.dims) if X.ndim == 3 else None
            return reduced.transpose(*np.array(DIMENSIONS)[np.argsort(axes)]) if axes else reduced
        if X.shape[2:] != (self.n_features_in_,):
            raise InputError(
                f"The cube has {X.shape[-1]} bands and {X.ndim} axes; "
                f"the selector takes (y, x, band) with {self.n_features_in_} bands."
            )
        return X[:, :, self.selection_.indices]

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = tags.input_tags.three_d_array = True
        tags.target_tags.required = self.guide is not None
        tags.transformer_tags.preserves_dtype = ["float64", "float32"]
        return tags

    def _get_support_mask(self) -> NDArray:
        check_is_fitted(self)
        return np.isin(np.arange(self.n_features_in_), self.selection_.indices)

    def _as_table(self, table: Any) -> NDArray:
        table = validate_data(self, table, ensure_all_finite="allow-nan", ensure_min_samples=2)
        if isinstance(self.k, int) and self.k > table.shape[1]:
            raise InputError(f"k={self.k} is more than the table's {table.shape[1]} feature(s).")
        return table.astype(np.uint8) if table.dtype == bool else table


def _with_headings(table: NDArray, headings: Any) -> Any:
    """Every column is a feature, so headings count only if all of them are wavelengths."""
    positions, numbers, _ = band_family(list(headings))
    if len(positions) == table.shape[1] and run_like_wavelengths(numbers):
        return pd.DataFrame(table, columns=list(headings), copy=False)
    return table


def _by_position(truth: Any) -> Any:
    """scikit-learn pairs rows by position, whatever their index."""
    return truth.reset_index(drop=True) if isinstance(truth, pd.Series | pd.DataFrame) else truth


def _is_scene(data: Any) -> TypeGuard[AnyArray | xr.Dataset]:
    if isinstance(data, xr.Dataset):
        return True
    return isinstance(data, np.ndarray | da.Array | xr.DataArray) and data.ndim > 2
