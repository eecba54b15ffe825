"""`select_bands`."""

import time
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, Literal, overload

from dbs.errors import InputError
from dbs.execution import Executor
from dbs.execution.clusters import open_executor
from dbs.execution.progress import showing
from dbs.io.storage.location import PathOrUrl
from dbs.scene.band_lists import BandList, parse_bands
from dbs.scene.scene import Scene
from dbs.selection.checkpoint_folder import open_checkpoints
from dbs.selection.gathering import read_statistics
from dbs.selection.request import Request
from dbs.selection.selection import Selection
from dbs.selection.selector import Selector, check_k, check_usable


@overload
def select_bands(scene: Any, k: int | Literal["auto"], **options: Any) -> Selection: ...
@overload
def select_bands(scene: Any, k: Iterable[int], **options: Any) -> list[Selection]: ...
def select_bands(
    scene: Any,
    k: int | Literal["auto"] | Iterable[int],
    *,
    method: str = "thbscur",
    seed: int = 0,
    exclude: BandList = None,
    keep: BandList = None,
    sample: float | None = None,
    screen: bool = True,
    checkpoint: PathOrUrl | None = None,
    progress: bool | None = None,
    **parameters: Any,
) -> Selection | list[Selection]:
    """Choose the k bands worth keeping, without labels.

    The work runs on the active dask client, or on local threads if there is none.

    Parameters
    ----------
    scene
        A DataArray in any dimension order, or a NumPy or dask array as (y, x, band). A list of
        scenes with the same bands gets one selection for all.
    k
        How many bands to keep. Several values share one solve and give a list. ``"auto"`` takes
        the fewest that rebuild 99.5% of the scene's signal.
    method
        ``"thbscur"``, ``"max-info"``, ``"uniform"``, ``"e-fdpc"``, ``"fngbs"``, ``"sr-ssim"``,
        ``"mgsr"``, ``"mhbscur"``, ``"ocf"`` or ``"onr"``; see docs/method.md.
    seed
        The same seed gives the same bands.
    exclude, keep
        Bands never to choose, and bands to choose in any case, which count toward k: source
        numbers, or text such as ``"1-5, 1340-1450nm"``.
    sample
        Read only this share of the file's blocks, such as 0.05. A fault that lies wholly outside
        them goes unseen.
    screen
        Whether to leave undeclared fill, blended edges, saturation and glints out of the
        statistics, and to fill holes from a pixel's other bands; see docs/screening.md.
    checkpoint
        A folder, seen by every worker, in which work is saved and from which it resumes.
    progress
        Whether to show progress bars; by default, in terminals and notebooks only.
    **parameters
        The method's own, such as ``pick``, ``patch``, ``transform``, ``rank`` or ``max_iter``.
    """
    scenes = scene if isinstance(scene, list | tuple) and scene else [scene]
    is_several = isinstance(k, Iterable) and not isinstance(k, str)
    counts: list[Any] = list(k) if is_several else [k]  # type: ignore[arg-type]
    request = Request(seed, exclude, keep, checkpoint, sample, screen)
    scenes = list(map(Scene.of, scenes))
    with showing(progress), open_executor() as executor:
        selections = select_from_scenes(executor, scenes, counts, method, parameters, request)
    return selections if is_several else selections[0]


def select_from_scenes(
    executor: Executor,
    scenes: Sequence[Scene],
    counts: Sequence[Any],
    method: str,
    keywords: Mapping[str, Any],
    request: Request,
) -> list[Selection]:
    """One selection per k in `counts`, for all of `scenes` together."""
    bands = scenes[0].bands
    if not counts:
        raise InputError("k is empty; give at least one number of bands.")
    for count in counts:
        check_k(count, len(bands), len(parse_bands(request.keep, bands, "keep")))

    started = time.perf_counter()
    checkpoints, parameters = open_checkpoints(executor, scenes, method, keywords, request)
    executor, statistics = read_statistics(
        executor, scenes, request, [(method, parameters)], checkpoints
    )
    for count in counts:
        check_usable(count, statistics)
    selector = Selector.of(
        executor, statistics, method, parameters, read=time.perf_counter() - started
    )
    return [selector.select(count) for count in counts]
