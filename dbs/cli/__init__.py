"""The ``dbs`` command. Nothing heavy is imported until a command has been chosen."""

import logging
import signal
import sys
import warnings
from argparse import Namespace
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from importlib import import_module
from typing import Any, NoReturn

from dbs.cli.parser import build_parser
from dbs.cli.text import printable, with_flags
from dbs.errors import DbsError, DbsWarning, InputError


def main(
    argv: Sequence[str] | None = None, prepare: Callable[[Namespace], None] | None = None
) -> int:
    """Returns the exit status: 0 done, 2 bad input or usage, 1 anything else.

    `prepare` is given the arguments before any library is imported.
    """
    arguments = None
    try:
        arguments = build_parser().parse_args(argv)
        with _stopping_cleanly(), _plain_warnings(arguments), _logging(arguments.verbose):
            if prepare is not None:
                prepare(arguments)
            name = arguments.command
            module = "evaluation" if name in ("evaluate", "tune") else name
            return getattr(import_module(f"dbs.cli.commands.{module}"), name)(arguments) or 0
    except DbsError as error:
        _say("error", with_flags(str(error), arguments))
        return 2 if isinstance(error, InputError) else 1
    except KeyboardInterrupt:
        _say("stopped", "interrupted before the work was done.")
        return 1
    except BrokenPipeError:  # The reader has gone, as `head` does.
        return 1


def _say(kind: str, message: object) -> None:
    print(f"dbs: {kind}: {printable(' '.join(str(message).splitlines()))}", file=sys.stderr)


@contextmanager
def _stopping_cleanly() -> Iterator[None]:
    """Let SIGTERM and SIGHUP unwind as Ctrl-C does, so that workers and partial outputs go."""

    def interrupt(*_: Any) -> NoReturn:
        raise KeyboardInterrupt

    numbers = [signal.SIGTERM]
    # Windows has no SIGHUP, and nohup ignores it.
    if hasattr(signal, "SIGHUP") and signal.getsignal(signal.SIGHUP) == signal.SIG_DFL:
        numbers.append(signal.SIGHUP)
    previous = {number: signal.signal(number, interrupt) for number in numbers}
    try:
        yield
    finally:
        for number, handler in previous.items():
            signal.signal(number, handler)


class _LogLines(logging.Formatter):
    def format(self, record: logging.LogRecord) -> str:
        message = printable(" ".join(record.getMessage().splitlines()))
        return f"{self.formatTime(record, '%Y-%m-%d %H:%M:%S')} dbs: {message}"


@contextmanager
def _logging(is_verbose: bool) -> Iterator[None]:
    logger, handler = logging.getLogger("dbs"), logging.StreamHandler()
    handler.setFormatter(_LogLines())
    level = logger.level
    logger.addHandler(handler)
    logger.setLevel(logging.INFO if is_verbose else level)
    try:
        yield
    finally:
        logger.setLevel(level)
        logger.removeHandler(handler)


@contextmanager
def _plain_warnings(arguments: Namespace) -> Iterator[None]:
    """Show each of dbs's own warnings once, as one line."""
    seen: set[str] = set()
    with warnings.catch_warnings():
        default = warnings.showwarning

        def show(message: Any, category: type[Warning], *rest: Any, **named: Any) -> None:
            if not issubclass(category, DbsWarning):
                default(message, category, *rest, **named)
            elif str(message) not in seen:
                seen.add(str(message))
                _say("warning", with_flags(str(message), arguments))

        warnings.simplefilter("always", DbsWarning)
        warnings.showwarning = show
        yield
