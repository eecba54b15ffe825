"""`select_bands`."""

from collections.abc import Iterable
from typing import Any, Unpack, overload

from dbs.aliases import (
    BandCount,
    BandList,
    Columns,
    Patch,
    PathOrUrl,
    Pick,
    Precision,
    Scenes,
    SelectKeywords,
    Thresholds,
    Transform,
    Truth,
)
from dbs.errors import InputError
from dbs.selection.pipeline import fit_as_asked
from dbs.selection.selection import Selection


@overload
def select_bands(scene: Scenes, k: BandCount, **keywords: Unpack[SelectKeywords]) -> Selection: ...
@overload
def select_bands(
    scene: Scenes, k: Iterable[int], **keywords: Unpack[SelectKeywords]
) -> list[Selection]: ...
def select_bands(
    scene: Scenes,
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
    """Choose the k bands worth keeping: without labels, or for a purpose that you state.

    The work runs on the active dask client, or on local threads if there is none.

    Parameters
    ----------
    scene : DataArray, Dataset, array, DataFrame, or a list of them
        A scene from `open_scene`, a DataArray in any dimension order, or a NumPy or dask array as
        (y, x, band). A DataFrame or 2-D array is a table with a spectrum per row. A list of scenes
        gets one selection for all, and so do the steps of a fourth dimension such as time. Their
        bands are matched by wavelength, and any that a scene lacks are left out.
    k : int, "auto" or list of int
        How many bands to keep. Several values share one solve and give a list. ``"auto"`` takes
        the fewest that rebuild 99.5% of the scene's signal or, with a guide, the fewest that score
        within one standard error of the best. Differences in level between scenes are no signal.
    labels : path, array or column name, optional
        Classes that the bands should tell apart: a raster, a (y, x) array in which 0 is unlabelled,
        a vector file, or a table's column. Give at most one of `labels`, `values` and `target`.
    values : path, array or column name, optional
        Measurements that the bands should predict, in the same forms.
    target : path or array, optional
        Spectra that the bands should detect: a spectral library, a table, or a value per band.
    column : str or list of str, optional
        Which columns of a vector file or table hold the labels, values or targets.
    groups : column name, path or array, optional
        Which labelled pixels or rows belong together, such as the scans of one sample. The score
        holds out whole groups, and warns if there are too few for that.
    method : str, optional
        ``"thbscur"`` (the default for cubes), ``"max-info"`` (the default for tables),
        ``"uniform"``, ``"e-fdpc"``, ``"fngbs"``, ``"sr-ssim"``, ``"mgsr"``, ``"mhbscur"``,
        ``"ocf"`` or ``"onr"``.
    seed : int, default 0
        The same seed gives the same bands.
    exclude, keep : str, int or list, optional
        Bands never to choose, and bands to choose in any case, which count toward k: source
        numbers from 1, or text such as ``"1-5, 1340-1450nm"``.
    avoid : str, int or list, optional
        Bands never to choose that, unlike those of `exclude`, are read and count in the
        statistics. `explore` leaves bands out this way, as it then need not read again.
    sample : float, optional
        Read only this share of the file's blocks, such as 0.05. A fault that lies wholly outside
        them goes unseen.
    screen : bool, default True
        Whether to leave undeclared fill, blended edges, saturation and glints out of the
        statistics, and to fill holes from a pixel's other bands.
    checkpoint : path, optional
        A folder, seen by every worker, in which work is saved and from which it resumes.
    progress : bool, optional
        Whether to show progress bars; by default, in terminals and notebooks only.

    Returns
    -------
    Selection or list of Selection
        A list, in the order of `k`, if that has several values. ``selection.bands`` holds the band
        numbers, and ``selection.apply(scene)`` is the reduced scene.

    Other Parameters
    ----------------
    patch : int or "scene", default 40
        The side in pixels of the squares that are solved; ``"scene"`` solves it as one problem.
        Larger patches need a higher `rank`.
    transform : {"fourier", "principal"}, default "fourier"
        The transform along the bands. ``"principal"`` makes B a denoised scene.
    rank : int, default 12
        The tubal rank of B.
    rows, columns : int, default 32
        How many rows and columns of a patch are sampled to build B.
    lambda1 : float, default 0.02
        A value further than this from B goes to S.
    smoothness : float, default 0.1
        The weight of B's total variation, whatever the scene's size. For patches the default falls
        in proportion below 200 bands. Raise it with `p`.
    lambda2 : float, optional
        The paper's raw weight of the total variation, in place of `smoothness`.
    p : {1, 2, 3, 4}, default 2
        The power of the total variation.
    beta : float, default 0.1
        The ADMM penalty.
    tau : float, default 1 / (1 + 12 beta)
        The gradient step. Above twice the default the solver is unstable.
    tol : float, default 0.01
        Stop when no value of B changes by more than this. 0 runs `max_iter` steps, with no warning.
    max_iter : int, default 50
        The most steps to take.
    thresholds : {"estimated", "exact"}, default "estimated"
        Find the thresholds from about 16,000 values, or from all. With ``patch="scene"``, all
        need memory for up to 14 copies of the scene.
    dtype : {"float32", "float64"}, default "float32"
        The solver's precision.
    pick : {"informative", "centroid"}, default "informative"
        Which band stands for its group; the paper's is ``"centroid"``.
    **parameters : float
        The other methods' own, with these defaults. fngbs: ``neighbours=2``. sr-ssim: ``window=3``.
        mgsr: ``noise=1e-6``, ``penalty=0.3``, ``superpixels=25``, ``pixels=25000``. mhbscur:
        ``gamma1=0.01``, ``gamma2=1``, ``pixels=3000``, and from above ``lambda1=1``, ``tau=0.01``,
        ``max_iter=100``.

    Raises
    ------
    InputError
        If the scene or an argument cannot be used, the method has no such parameter, fewer
        than k bands are usable, or a scene shares too few bands with the others.
    DivergenceError
        If the solver diverges; lower `tau`.

    Warns
    -----
    DbsWarning
        If the solver stops at `max_iter`, a scene is far from the others in level or spread, or
        dbs has to guess.

    Notes
    -----
    THBSCUR scales the scene to [0, 1], splits it into a smooth low-rank part B and a sparse part S,
    groups the bands of B, and picks one of each group. The keywords from `patch` to `pick` are its
    parameters, and None stands for the default.

    Examples
    --------
    >>> import dbs
    >>> import numpy as np
    >>> cube = np.random.default_rng(0).random((20, 20, 12)).cumsum(axis=2)  # (y, x, band)
    >>> dbs.select_bands(cube, 3, rank=4, keep=1).k
    3
    >>> [each.bands for each in dbs.select_bands(cube, [2, 3], method="uniform")]
    [[4, 10], [3, 7, 11]]
    >>> dbs.select_bands(cube, 1, values=cube[:, :, 4]).bands
    [5]
    """
    of_thbscur = {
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
    is_several = isinstance(k, Iterable) and not isinstance(k, str)
    counts: list[Any] = list(k) if is_several else [k]  # type: ignore[arg-type]
    if not counts:
        raise InputError("k is empty; give at least one number of bands.")
    asked = {
        "labels": labels,
        "values": values,
        "target": target,
        "column": column,
        "groups": groups,
        "method": method,
        "seed": seed,
        "exclude": exclude,
        "keep": keep,
        "avoid": avoid,
        "sample": sample,
        "screen": screen,
        "checkpoint": checkpoint,
        "progress": progress,
    }
    selections = list(
        map(fit_as_asked(scene, counts, asked | of_thbscur | parameters).select, counts)
    )
    return selections if is_several else selections[0]
