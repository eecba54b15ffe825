"""Errors, warnings and checks. Each message names the cause and the mend, and holds no secret."""

import difflib
import re
import threading
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from importlib import import_module
from numbers import Integral, Real
from pathlib import Path
from types import ModuleType
from typing import Any

# Before Azure's @ stands a container, unless it has the colon of a password.
_USER = re.compile(r"(\babfss?://[^/:@\s]*@)|(?<=://)[^/?\s]*@")
_QUERY = re.compile(r"(://[^\s?]*)\?[^\s\"]*?(?=['\"),.:]*(?:\s|$))")
_MOST_CHOICES, _NEAREST = 40, 5


class DbsError(Exception):
    """Base of every error that dbs raises on purpose.

    Parameters
    ----------
    *args : str
        The message, which names the cause and, where there is one, a way forward.

    Examples
    --------
    >>> import dbs
    >>> try:
    ...     dbs.open_scene("missing.tif")
    ... except dbs.DbsError as error:
    ...     print(type(error).__name__)
    InputError
    """


class InputError(DbsError, ValueError):
    """A file, option or parameter cannot be used. It is also a `ValueError`.

    Parameters
    ----------
    *args : str
        The message, which names the cause and, where there is one, a way forward.

    Examples
    --------
    >>> import dbs
    >>> import numpy as np
    >>> dbs.select_bands(np.ones((8, 8, 4)), 2, method="unifrom")
    Traceback (most recent call last):
    dbs.errors.InputError: Unknown method 'unifrom'; did you mean 'uniform'? ...
    """


class DivergenceError(InputError):
    """The solver diverged with these parameters; a lower ``tau`` usually mends it.

    Parameters
    ----------
    *args : str
        The message, which names the cause and, where there is one, a way forward.

    Examples
    --------
    >>> import dbs
    >>> import numpy as np
    >>> cube = np.random.default_rng(0).random((20, 20, 12)).cumsum(axis=2)  # (y, x, band)
    >>> dbs.select_bands(cube, 3, tau=100)
    Traceback (most recent call last):
    dbs.errors.DivergenceError: ...
    """


class DbsWarning(UserWarning):
    """dbs went on, but made a guess or fell short in a way that you should know of.

    Parameters
    ----------
    *args : str
        The message, which names the cause and, where there is one, a way forward.

    Examples
    --------
    >>> import warnings
    >>> import dbs
    >>> import numpy as np
    >>> cube = np.random.default_rng(0).random((20, 20, 12)).cumsum(axis=2)  # (y, x, band)
    >>> with warnings.catch_warnings(action="error", category=dbs.DbsWarning):
    ...     dbs.select_bands(cube, 3, max_iter=1, tol=1e-9)
    Traceback (most recent call last):
    dbs.errors.DbsWarning: ...
    """


_collected: ContextVar[list[str] | None] = ContextVar("dbs_warnings", default=None)


@contextmanager
def collecting_warnings(messages: list[str]) -> Iterator[None]:
    """Add this thread's warnings to `messages` in place of issuing them."""
    token = _collected.set(messages)
    try:
        yield
    finally:
        _collected.reset(token)


def without_secrets(text: str) -> str:
    """A library's message, without the users, passwords and queries of the URLs in it."""
    return _QUERY.sub(r"\1", _USER.sub(lambda match: match[1] or "", text))


def warn(message: str) -> None:
    """Issue a `DbsWarning`, attributed to the first caller outside dbs."""
    import inspect

    if (collected := _collected.get()) is not None:
        collected.append(message)
        return
    ours = str(Path(__file__).parent), inspect.getfile(contextmanager)
    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_code.co_filename.startswith(ours):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, DbsWarning, stacklevel=level)


#: Warning filters are the whole process's. Held around library calls that change and restore them,
#: as two such calls in different threads would each put back what the other had changed.
WARNING_FILTERS = threading.Lock()


@contextmanager
def ignoring(category: type[Warning], message: str = "") -> Iterator[None]:
    """Silence a library's warning within the block, whatever other threads do to the filters."""
    # catch_warnings would put back a list that other threads have changed since. So each thread
    # adds a filter that equals no other, and takes out just that.
    pattern = re.compile(f"(?#dbs {threading.get_ident()}){message}")
    ignore = ("ignore", pattern, category, None, 0)
    filters: Any = warnings.filters
    filters.insert(0, ignore)
    try:
        yield
    finally:
        # Meanwhile another thread's catch_warnings may have put a copy in its place.
        current: Any = warnings.filters
        for each in [filters] if current is filters else [filters, current]:
            with suppress(ValueError):
                each.remove(ignore)


def require(module: str, extra: str, purpose: str) -> ModuleType:
    """Import an optional dependency, or say which extra brings it."""
    try:
        return import_module(module)
    except ImportError as error:
        raise InputError(
            f"{purpose} needs the package {module.partition('.')[0]}; install dbs with its "
            f"'{extra}' extra (in a clone: pip install \".[{extra}]\")."
        ) from error


def some_of(names: Iterable[object], most: int = 20) -> str:
    """For a message: the first few, and how many more there are."""
    texts = list(map(str, names))
    return ", ".join(texts[:most]) + f" and {len(texts) - most:,} more" * (len(texts) > most)


def check_choice(kind: str, value: Any, choices: Iterable[str]) -> None:
    """Refuse a name that is not among `choices`, suggesting the nearest."""
    known = list(choices)
    if value in known:
        return
    if len(known) > _MOST_CHOICES:
        # A library's names are long, and users give a word of one.
        word = str(value).lower()
        near = [name for name in known if word in name.lower()]
        near += difflib.get_close_matches(str(value), known, n=_NEAREST, cutoff=0.3)
        shown = ", ".join(repr(name[:80]) for name in list(dict.fromkeys(near + known))[:_NEAREST])
        raise InputError(f"Unknown {kind} {value!r}; of {len(known):,}, the nearest are {shown}.")
    near = difflib.get_close_matches(str(value), known, n=1)
    hint = f"did you mean {near[0]!r}? The" if near else "the"
    raise InputError(f"Unknown {kind} {value!r}; {hint} choices are: {', '.join(known) or 'none'}.")


def check_type(name: str, value: Any, kind: type) -> None:
    if not isinstance(value, kind):
        raise InputError(f"{name} must be a {kind.__name__}, not {type(value).__name__}.")


def check_integer(name: str, value: Any, minimum: int) -> None:
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < minimum:
        raise InputError(f"{name} must be a whole number of at least {minimum}, not {value!r}.")


def check_number(name: str, value: Any, *, zero_allowed: bool = False) -> None:
    """Refuse anything but a finite, positive number."""
    is_real = isinstance(value, Real) and not isinstance(value, bool)
    if not (is_real and (0 < value < float("inf") or (zero_allowed and value == 0))):
        wanted = "zero or a positive number" if zero_allowed else "a positive number"
        raise InputError(f"{name} must be {wanted}, not {value!r}.")
