"""`decompose`, and the `Decomposition` that it returns."""

import time
from dataclasses import asdict, dataclass, field, replace
from typing import Any, Literal

import xarray as xr

from dbs.execution import current_executor
from dbs.execution.progress import showing
from dbs.io.storage.location import PathOrUrl
from dbs.methods.interface import parse_parameters
from dbs.methods.thbscur import fitting as thbscur
from dbs.methods.thbscur.components import lazy_components
from dbs.methods.thbscur.solver.history import Step
from dbs.pages import render
from dbs.scene.band_lists import BandList
from dbs.scene.scene import Scene
from dbs.selection.explanation import solving
from dbs.selection.request import Request, gathering_statistics
from dbs.selection.selection import Selection
from dbs.selection.selector import Selector


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class Decomposition:
    """A scene split into a smooth low-rank part and a sparse one; made by `decompose`.

    The arrays are lazy, hold the usable bands in the scene's own units, and are NaN at
    invalid pixels.
    """

    observed: xr.DataArray  #: Y, as stored
    low_rank: xr.DataArray  #: B
    sparse: xr.DataArray  #: S
    _outcome: thbscur.Outcome = field(repr=False)
    _selector: Selector = field(repr=False)

    @property
    def history(self) -> list[Step]:
        """Per step: iteration, objective, fit_residual, split_residual and change."""
        return self._outcome.solution.history

    @property
    def converged(self) -> bool:
        """Whether max|ΔB| fell below ``tol``."""
        return self._outcome.solution.converged

    @property
    def params(self) -> dict[str, Any]:
        """The solver's parameters, defaults included."""
        return asdict(self._selector.parameters)

    def select(self, k: int | Literal["auto"], *, pick: str | None = None) -> Selection:
        """Choose k bands from this solve; nothing is read or solved again."""
        selector = self._selector
        if pick is not None:
            parameters = replace(selector.parameters, pick=pick)
            fit = thbscur.fit_to_outcomes(selector.statistics, [self._outcome], pick)
            selector = replace(selector, parameters=parameters, fit=fit)
        return selector.select(k)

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
    scene: Any,
    *,
    seed: int = 0,
    exclude: BandList = None,
    keep: BandList = None,
    checkpoint: PathOrUrl | None = None,
    progress: bool | None = None,
    **parameters: Any,
) -> Decomposition:
    """Split a scene into a smooth low-rank part B and a sparse part S.

    Takes the arguments of `select_bands`, less ``k`` and ``method``. On a cluster the factors
    of B stay on the workers, so compute B and S before closing the client.
    """
    settings = parse_parameters("thbscur", parameters)
    scene, outer, started = Scene.of(scene), current_executor(), time.perf_counter()
    with (
        showing(progress),
        gathering_statistics([scene], settings, Request(seed, exclude, keep, checkpoint)) as (
            executor,
            statistics,
        ),
    ):
        (own,), read = statistics.per_scene, time.perf_counter()
        outcome = thbscur.decompose(executor, statistics, own, settings)
        factors = outcome.solution.factors
        assert factors is not None
        if type(executor) is not type(outer):  # A temporary cluster, about to close.
            factors = factors.fetched(executor)
    timings = {"read": read - started, "solve": time.perf_counter() - read}

    normaliser = statistics.normaliser(own)
    low_rank, sparse = lazy_components(own.scene, factors, normaliser, settings)
    observed = own.scene.take(normaliser.positions)
    floats = replace(observed, nodata=None, mask=None)
    fit = thbscur.fit_to_outcomes(statistics, [outcome], settings.pick)
    return Decomposition(
        observed=observed.to_dataarray(),
        low_rank=replace(floats, values=low_rank).to_dataarray(),
        # S is a difference of two values, so an offset does not apply to it.
        sparse=replace(
            floats, values=sparse, bands=replace(floats.bands, offset=None)
        ).to_dataarray(),
        _outcome=outcome,
        _selector=Selector("thbscur", settings, statistics, fit, timings),
    )
