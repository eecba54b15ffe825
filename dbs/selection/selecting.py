"""`select_bands`."""

import time
from collections.abc import Iterable, Mapping, Sequence
from functools import partial
from typing import Any, Literal, overload

from dbs.errors import InputError
from dbs.execution import Executor
from dbs.execution.clusters import open_executor
from dbs.execution.progress import showing
from dbs.guides.gathering import Guide, draw_samples, learn
from dbs.guides.guidance import GUIDED, fit_guided
from dbs.io.storage.location import PathOrUrl
from dbs.methods.interface import find_method, method_for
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
    labels: Any = None,
    values: Any = None,
    target: Any = None,
    column: str | Sequence[str] | None = None,
    method: str | None = None,
    seed: int = 0,
    exclude: BandList = None,
    keep: BandList = None,
    sample: float | None = None,
    screen: bool = True,
    checkpoint: PathOrUrl | None = None,
    progress: bool | None = None,
    **parameters: Any,
) -> Selection | list[Selection]:
    """Choose the k bands worth keeping: without labels, or for a purpose that you state.

    The work runs on the active dask client, or on local threads if there is none.

    Parameters
    ----------
    scene
        A DataArray in any dimension order, or a NumPy or dask array as (y, x, band). A list of
        scenes with the same bands gets one selection for all.
    k
        How many bands to keep. Several values share one solve and give a list. ``"auto"`` takes
        the fewest that rebuild 99.5% of the scene's signal.
    labels, values, target, column
        A guide: classes to tell apart, measured values to predict, or spectra to detect; see
        docs/guided.md. `column` picks from a vector file or a table.
    method
        ``"thbscur"`` (the default; for tables, ``"max-info"``), ``"uniform"``,
        ``"e-fdpc"``, ``"fngbs"``, ``"sr-ssim"``,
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
    request = Request(
        seed, exclude, keep, checkpoint, sample, screen, Guide.of(labels, values, target, column)
    )
    scenes = list(map(Scene.of, scenes))
    with showing(progress), open_executor() as executor:
        selections = select_from_scenes(executor, scenes, counts, method, parameters, request)
    return selections if is_several else selections[0]


def select_from_scenes(
    executor: Executor,
    scenes: Sequence[Scene],
    counts: Sequence[Any],
    method: str | None,
    keywords: Mapping[str, Any],
    request: Request,
) -> list[Selection]:
    """One selection per k in `counts`, for all of `scenes` together."""
    bands = scenes[0].bands
    if not counts:
        raise InputError("k is empty; give at least one number of bands.")
    for count in counts:
        check_k(count, len(bands), len(parse_bands(request.keep, bands, "keep")))

    started, method, guide = time.perf_counter(), method_for(method, scenes[0]), request.guide
    checkpoints, parameters = open_checkpoints(executor, scenes, method, keywords, request)
    samples = draw_samples(executor, scenes, guide, request.seed) if guide else []
    executor, statistics = read_statistics(
        executor, scenes, request, [(method, parameters)], checkpoints
    )
    for count in counts:
        check_usable(count, statistics)
    read = time.perf_counter()
    label_free = partial(find_method(method).fit, executor, statistics, parameters)
    if guide is None:
        fit, guidance = label_free(), None
    else:
        lesson = learn(
            executor, statistics, guide, samples and [samples[at] for at in statistics.used]
        )
        (fit, guidance), method = fit_guided(executor, statistics, lesson, label_free), GUIDED
    timings = {"read": read - started, "solve": time.perf_counter() - read}
    selector = Selector(method, parameters, statistics, fit, timings, guidance)
    return [selector.select(count) for count in counts]
