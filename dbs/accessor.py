"""``scene.dbs`` on any DataArray or Dataset. Imports nothing heavy, as ``import dbs`` loads it."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from types import ModuleType
from typing import TYPE_CHECKING, Any, Never, Unpack, overload

from wrapt import register_post_import_hook

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr

    from dbs.aliases import (
        BandCount,
        BandList,
        Columns,
        Patch,
        PathOrUrl,
        Pick,
        Precision,
        SelectKeywords,
        Thresholds,
        Transform,
        Truth,
    )
    from dbs.evaluation.summary import Summary
    from dbs.selection.decompose import Decomposition
    from dbs.selection.selection import Selection


class Accessor:
    """Band selection as ``scene.dbs``, on any DataArray or Dataset once dbs is imported.

    On the results of `dbs.evaluate`, it gives a summary and a table.

    Parameters
    ----------
    scene : DataArray or Dataset
        Given by xarray.

    Examples
    --------
    >>> import dbs
    >>> import numpy as np
    >>> import xarray as xr
    >>> cube = np.random.default_rng(0).random((20, 20, 12)).cumsum(axis=2)  # (y, x, band)
    >>> scene = xr.DataArray(cube, dims=("y", "x", "band"))
    >>> scene.dbs.select(2, method="uniform").bands
    [4, 10]
    """

    def __init__(self, scene: xr.DataArray | xr.Dataset) -> None:
        self._scene = scene

    @overload
    def select(self, k: BandCount, **keywords: Unpack[SelectKeywords]) -> Selection: ...
    @overload
    def select(self, k: Iterable[int], **keywords: Unpack[SelectKeywords]) -> list[Selection]: ...
    def select(
        self,
        k: BandCount | Iterable[int],
        *,
        labels: Truth | None = None,
        values: Truth | None = None,
        target: Truth | None = None,
        column: Columns | None = None,
        groups: Truth | None = None,
        method: str | None = None,
        seed: int = 0,
        exclude: BandList = None,
        keep: BandList = None,
        avoid: BandList = None,
        sample: float | None = None,
        screen: bool = True,
        checkpoint: PathOrUrl | None = None,
        progress: bool | None = None,
        patch: Patch | None = None,
        transform: Transform | None = None,
        rank: int | None = None,
        rows: int | None = None,
        columns: int | None = None,
        lambda1: float | None = None,
        smoothness: float | None = None,
        lambda2: float | None = None,
        p: int | None = None,
        beta: float | None = None,
        tau: float | None = None,
        tol: float | None = None,
        max_iter: int | None = None,
        thresholds: Thresholds | None = None,
        dtype: Precision | None = None,
        pick: Pick | None = None,
        **parameters: float | None,
    ) -> Selection | list[Selection]:
        """Choose k bands. ``selection.apply(scene)`` then reduces the scene to them.

        The steps of a fourth dimension, such as time, share one selection; ``selection.subset``
        reduces them all.

        Parameters
        ----------
        k : int, "auto" or list of int
            How many bands to keep.
        labels, values, target, column, groups, method
            The purpose of the bands and how to choose them, as for `dbs.select_bands`.
        seed, exclude, keep, avoid, sample, screen, checkpoint, progress
            As for `dbs.select_bands`.
        patch, transform, rank, rows, columns, lambda1, smoothness, lambda2, p, beta
            The solver's parameters, as for `dbs.select_bands`; None stands for the default.
        tau, tol, max_iter, thresholds, dtype, pick
            Likewise.
        **parameters : float
            The other methods' own, as for `dbs.select_bands`.

        Returns
        -------
        Selection or list of Selection
            A list if `k` has several values.

        Raises
        ------
        InputError
            If the scene or an argument cannot be used.
        DivergenceError
            If the solver diverges; lower `tau`.

        Examples
        --------
        >>> import dbs
        >>> import numpy as np
        >>> import xarray as xr
        >>> cube = np.random.default_rng(0).random((20, 20, 12)).cumsum(axis=2)  # (y, x, band)
        >>> scene = xr.DataArray(cube, dims=("y", "x", "band"))
        >>> scene.dbs.select(3, method="uniform").apply(scene).shape
        (3, 20, 20)
        """
        keywords = _keywords(locals(), parameters)
        from dbs.selection.select import select_bands

        return select_bands(self._scene, **keywords)

    def decompose(
        self,
        *,
        seed: int = 0,
        exclude: BandList = None,
        keep: BandList = None,
        sample: float | None = None,
        screen: bool = True,
        checkpoint: PathOrUrl | None = None,
        progress: bool | None = None,
        patch: Patch | None = None,
        transform: Transform | None = None,
        rank: int | None = None,
        rows: int | None = None,
        columns: int | None = None,
        lambda1: float | None = None,
        smoothness: float | None = None,
        lambda2: float | None = None,
        p: int | None = None,
        beta: float | None = None,
        tau: float | None = None,
        tol: float | None = None,
        max_iter: int | None = None,
        thresholds: Thresholds | None = None,
        dtype: Precision | None = None,
        pick: Pick | None = None,
        **unknown: Never,
    ) -> Decomposition:
        """Split into a smooth low-rank part and a sparse one.

        Parameters
        ----------
        seed, exclude, keep, sample, screen, checkpoint, progress
            As for `dbs.select_bands`.
        patch, transform, rank, rows, columns, lambda1, smoothness, lambda2, p, beta
            The solver's parameters, as for `dbs.select_bands`; None stands for the default.
        tau, tol, max_iter, thresholds, dtype, pick
            Likewise.
        **unknown
            No other keyword is taken. One that is misspelt gets an error that names the nearest.

        Returns
        -------
        Decomposition
            As from `dbs.decompose`.

        Raises
        ------
        InputError
            If the scene or an argument cannot be used.
        DivergenceError
            If the solver diverges; lower `tau`.

        Examples
        --------
        >>> import dbs
        >>> import numpy as np
        >>> import xarray as xr
        >>> cube = np.random.default_rng(0).random((20, 20, 12)).cumsum(axis=2)  # (y, x, band)
        >>> scene = xr.DataArray(cube, dims=("y", "x", "band"))
        >>> scene.dbs.decompose(rank=4).low_rank.shape
        (12, 20, 20)
        """
        keywords = _keywords(locals(), unknown)
        from dbs.selection.decompose import decompose

        return decompose(self._scene, **keywords)

    def summary(self) -> Summary:
        """Compare the methods in the results of `dbs.evaluate` at a glance.

        Returns
        -------
        object
            A notebook shows it as a card, and `print` as the table of ``dbs evaluate``.

        Raises
        ------
        InputError
            If this is not what `dbs.evaluate` returned.

        Examples
        --------
        >>> import dbs
        >>> import numpy as np
        >>> cube = np.random.default_rng(0).random((20, 20, 12)).cumsum(axis=2)  # (y, x, band)
        >>> results = dbs.evaluate(cube, methods="max-info", k=2)
        >>> print(results.dbs.summary())
        Without labels: the share of the scene's signal that the bands rebuild...
        """
        from dbs.evaluation.summary import Summary

        return Summary(self._scene)

    def to_dataframe(self) -> pd.DataFrame:
        """The results of `dbs.evaluate` as the table that ``dbs evaluate -o FILE.csv`` writes.

        Returns
        -------
        pandas.DataFrame
            A row per method, k and classifier, value or target: each measure's mean and standard
            deviation over the repeats, and the bands.

        Raises
        ------
        InputError
            If this is not what `dbs.evaluate` returned.

        Examples
        --------
        >>> import dbs
        >>> import numpy as np
        >>> cube = np.random.default_rng(0).random((20, 20, 12)).cumsum(axis=2)  # (y, x, band)
        >>> results = dbs.evaluate(cube, methods="max-info", k=2)
        >>> results.dbs.to_dataframe()["method"].tolist()
        ['max-info', 'uniform', 'all bands']
        """
        import pandas as pd

        return pd.DataFrame(self.summary().rows)


def _keywords(arguments: Mapping[str, Any], others: Mapping[str, Any]) -> dict[str, Any]:
    """From a method's ``locals()``, before it has any variable of its own."""
    unnamed = "self", "parameters", "unknown"
    return {name: value for name, value in arguments.items() if name not in unnamed} | dict(others)


def register() -> None:
    """As soon as xarray is loaded, so that ``dbs --help`` need not load it."""

    def add_to(xarray: ModuleType) -> None:
        xarray.register_dataarray_accessor("dbs")(Accessor)
        xarray.register_dataset_accessor("dbs")(Accessor)

    register_post_import_hook(add_to, "xarray")
