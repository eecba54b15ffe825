"""Progress bars: on in terminals and notebooks, off in logs."""

import sys
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from importlib.util import find_spec
from typing import Any

_SECONDS_BEFORE_SHOWING = 0.5
_wanted: ContextVar[bool | None] = ContextVar("dbs_progress", default=None)


@contextmanager
def showing(wanted: bool | None) -> Iterator[None]:
    """Force bars on or off within the block; None leaves the choice as it is."""
    token = _wanted.set(_wanted.get() if wanted is None else wanted)
    try:
        yield
    finally:
        _wanted.reset(token)


def bar(stage: str, total: int, unit: str) -> Any:
    """A tqdm bar on standard error, to use as a context manager."""
    from tqdm import tqdm

    in_notebook = _in_notebook()
    wanted = _wanted.get()
    if wanted is None:
        wanted = in_notebook or sys.stderr.isatty()
    kind: Any = tqdm
    if wanted and in_notebook and find_spec("ipywidgets"):
        from tqdm.notebook import tqdm as widget

        kind = widget
    return kind(
        desc=stage,
        total=total,
        unit=unit,
        disable=not wanted,
        leave=False,
        delay=_SECONDS_BEFORE_SHOWING,
    )


def _in_notebook() -> bool:
    ipython = sys.modules.get("IPython")
    return ipython is not None and hasattr(ipython.get_ipython(), "kernel")
