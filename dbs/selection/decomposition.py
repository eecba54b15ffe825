"""`decompose`, and the `Decomposition` that it returns."""

import time
from dataclasses import asdict, dataclass, field, replace
from typing import Any, Literal

import xarray as xr

from dbs.execution import current_runner
from dbs.execution.progress import showing
from dbs.io.storage.location import PathOrUrl
from dbs.methods.interface import parse_parameters
from dbs.methods.thbscur import fitting as thbscur
from dbs.methods.thbscur.components import lazy_components
from dbs.methods.thbscur.solver.history import Step
from dbs.pages import render
from dbs.scene.band_lists import BandList
from dbs.scene.scene import Cube
from dbs.selection.explanation import solving
from dbs.selection.request import Request, studying
from dbs.selection.selection import Selection
from dbs.selection.selector import FittedMethod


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
    _fitted: FittedMethod = field(repr=False)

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
        return asdict(self._fitted.parameters)

    def select(self, k: int | Literal["auto"], *, pick: str | None = None) -> Selection:
        """Choose k bands from this solve; nothing is read or solved again."""
        fitted = self._fitted
        if pick is not None:
            parameters = replace(fitted.parameters, pick=pick)
            fit = thbscur.fit_to_outcomes(fitted.study, [self._outcome], pick)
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
    cube, outer, started = Cube.of(scene), current_runner(), time.perf_counter()
    with (
        showing(progress),
        studying([cube], settings, Request(seed, exclude, keep, checkpoint)) as (runner, study),
    ):
        (survey,), read = study.surveys, time.perf_counter()
        outcome = thbscur.decompose(runner, study, survey, settings)
        factors = outcome.solution.factors
        assert factors is not None
        if type(runner) is not type(outer):  # A temporary cluster, about to close.
            factors = factors.fetched(runner)
    timings = {"read": read - started, "solve": time.perf_counter() - read}

    normaliser = study.normaliser(survey)
    low_rank, sparse = lazy_components(survey.cube, factors, normaliser, settings)
    observed = survey.cube.take(normaliser.positions)
    floats = replace(observed, nodata=None, mask=None)
    fit = thbscur.fit_to_outcomes(study, [outcome], settings.pick)
    return Decomposition(
        observed=observed.to_dataarray(),
        low_rank=replace(floats, values=low_rank).to_dataarray(),
        # S is a difference of two values, so an offset does not apply to it.
        sparse=replace(
            floats, values=sparse, bands=replace(floats.bands, offset=None)
        ).to_dataarray(),
        _outcome=outcome,
        _fitted=FittedMethod("thbscur", settings, study, fit, timings),
    )
