"""`decompose`, and the `Decomposition` that it returns."""

from dataclasses import asdict, dataclass, field, replace
from typing import Any, Never

import xarray as xr

from dbs.aliases import (
    BandCount,
    BandList,
    Patch,
    PathOrUrl,
    Pick,
    Precision,
    SceneLike,
    Thresholds,
    Transform,
)
from dbs.execution.clusters import open_executor
from dbs.execution.progress import showing
from dbs.io.staging.copies import keeping_copies, lasting
from dbs.methods.thbscur.algorithm import prepare_clustering
from dbs.methods.thbscur.components import lazy_components
from dbs.methods.thbscur.fourier_cur import CurFactors
from dbs.methods.thbscur.history import Step
from dbs.methods.thbscur.patches import PatchSolver
from dbs.pages import render
from dbs.scene.scene import Scene
from dbs.selection.fitted import FittedMethod
from dbs.selection.options import Options
from dbs.selection.pipeline import fit_scenes
from dbs.selection.selection import Selection
from dbs.selection.summary import solving


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class Decomposition:
    """A scene split into a smooth low-rank part and a sparse one; made by `decompose`.

    The arrays are lazy, hold the usable bands in the scene's own units, and are NaN at
    invalid pixels. A window of B or S costs only the patches near it.

    Attributes
    ----------
    observed : xarray.DataArray
        Y, the scene as stored, as (band, y, x).
    low_rank : xarray.DataArray
        B, the smooth low-rank part.
    sparse : xarray.DataArray
        S, the sparse part: impulses, stripes and other outliers.

    Examples
    --------
    >>> import dbs
    >>> import numpy as np
    >>> cube = np.random.default_rng(0).random((20, 20, 12)).cumsum(axis=2)  # (y, x, band)
    >>> parts = dbs.decompose(cube, rank=4)
    >>> parts.sparse.dims, parts.params["rank"]
    (('band', 'y', 'x'), 4)
    """

    observed: xr.DataArray  #: Y, as stored
    low_rank: xr.DataArray  #: B
    sparse: xr.DataArray  #: S
    _fitted: FittedMethod = field(repr=False)

    @property
    def history(self) -> list[Step]:
        """Per step: iteration, objective, fit_residual, split_residual and change.

        Of the slowest of the patches that were solved for selection.
        """
        return self._report["history"]

    @property
    def converged(self) -> bool:
        """Whether max|ΔB| fell below ``tol`` in each of those patches."""
        return self._report["converged"]

    @property
    def _report(self) -> dict[str, Any]:
        return self._fitted.fit.solver or {}

    @property
    def excluded(self) -> list[dict[str, Any]]:
        """The ``band`` and ``reason`` of each band that the arrays lack."""
        reasons = self._fitted.statistics.excluded
        return [{"band": band, "reason": reasons[band]} for band in sorted(reasons)]

    @property
    def params(self) -> dict[str, Any]:
        """The solver's parameters, defaults included."""
        return asdict(self._fitted.parameters)

    def select(self, k: BandCount, *, pick: Pick | None = None) -> Selection:
        """Choose k bands from this solve; nothing is read or solved again.

        Parameters
        ----------
        k : int or "auto"
            How many bands to keep.
        pick : {"informative", "centroid"}, optional
            Which band stands for its group; by default, as given to `decompose`.

        Returns
        -------
        Selection
            The chosen bands.

        Raises
        ------
        InputError
            If fewer than k bands are usable, or `pick` is unknown.

        Examples
        --------
        >>> import dbs
        >>> import numpy as np
        >>> cube = np.random.default_rng(0).random((20, 20, 12)).cumsum(axis=2)  # (y, x, band)
        >>> parts = dbs.decompose(cube, rank=4)
        >>> parts.select(3, pick="centroid").k
        3
        """
        fitted = self._fitted
        if pick is not None:
            parameters = replace(fitted.parameters, pick=pick)
            fit = prepare_clustering(fitted.statistics, fitted.fit.solutions, parameters)
            fitted = replace(fitted, parameters=parameters, fit=fit)
        return fitted.select(k)

    def __repr__(self) -> str:
        sizes = ", ".join(f"{name}={size}" for name, size in self.low_rank.sizes.items())
        return f"Decomposition({sizes}, steps={len(self.history)}, converged={self.converged})"

    def _repr_html_(self) -> str:
        steps: list[Any] = self.history
        return render(
            "decomposition_card",
            sizes="{band} bands, {y} rows, {x} columns".format_map(self.low_rank.sizes),
            outcome=solving(self.converged, len(steps)),
            params=self.params,
            history={name: [f"{step[name]:.3g}" for step in steps] for name in steps[0]},
        )


def decompose(
    scene: SceneLike,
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
    """Split a scene into a smooth low-rank part B and a sparse part S.

    This call reads the scene once and solves a few patches; the others are solved when B or S is
    computed. ``transform="principal"`` makes B a denoised scene. With ``patch="scene"`` on a
    cluster the factors of B stay on the workers, so compute B and S before closing the client.

    Parameters
    ----------
    scene : DataArray, Dataset or array
        One cube, as for `dbs.select_bands`.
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
        With B as ``low_rank`` and S as ``sparse``, both lazy.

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
    >>> cube = np.random.default_rng(0).random((20, 20, 12)).cumsum(axis=2)  # (y, x, band)
    >>> parts = dbs.decompose(cube, rank=4)
    >>> parts.low_rank.shape
    (12, 20, 20)
    """
    keywords = {
        "patch": patch,
        "transform": transform,
        "rank": rank,
        "rows": rows,
        "columns": columns,
        "lambda1": lambda1,
        "smoothness": smoothness,
        "lambda2": lambda2,
        "p": p,
        "beta": beta,
        "tau": tau,
        "tol": tol,
        "max_iter": max_iter,
        "thresholds": thresholds,
        "dtype": dtype,
        "pick": pick,
    }
    scenes = [Scene.of(scene)]
    options = Options.of(
        scenes, exclude, keep, seed=seed, sample=sample, screen=screen, checkpoint=checkpoint
    )
    with showing(progress), open_executor() as executor, keeping_copies():
        fitted = fit_scenes(executor, scenes, "thbscur", keywords | unknown, options)
        (solution,) = fitted.fit.solutions
        model = solution.model
        if isinstance(model, CurFactors):
            model = model.detached(executor)
    fit = fitted.fit._replace(solutions=[solution._replace(model=None)])
    return _decomposition(replace(fitted, fit=fit), model)


def _decomposition(fitted: FittedMethod, model: CurFactors | PatchSolver) -> Decomposition:
    (scan,) = fitted.statistics.per_scene
    scene = lasting(scan.scene)
    normaliser = fitted.statistics.normaliser(scan)
    low_rank, sparse = lazy_components(scene, model, normaliser, fitted.parameters)
    observed = scene.take(normaliser.positions)
    floats = replace(observed, nodata=None, mask=None)
    # S is a difference of two values, so an offset does not apply to it.
    differences = replace(floats, bands=replace(floats.bands, offset=None))
    return Decomposition(
        observed=observed.to_dataarray(),
        low_rank=replace(floats, values=low_rank).to_dataarray(),
        sparse=replace(differences, values=sparse).to_dataarray(),
        _fitted=fitted,
    )
