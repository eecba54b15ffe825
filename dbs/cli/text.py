"""Plain-text layout."""

import os
import re
import sys
from argparse import Namespace
from collections.abc import Mapping, Sequence

from dbs.errors import DbsError

_QUOTES = "'\""


def printable(text: object) -> str:
    """Control characters spelt out, so that a name from a file cannot steer the terminal."""
    return "".join(c if c.isprintable() else c.encode("unicode_escape").decode() for c in str(text))


def show(result: str) -> None:
    """On standard output, which may be a file on a full disk or a pipe that is closed."""
    try:
        print(result, flush=True)
    except OSError as error:
        # Python would fail again when it flushes on exit.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        if isinstance(error, BrokenPipeError):
            raise
        raise DbsError(f"Standard output was not written: {error.strerror}.") from error


def note(message: str) -> None:
    print(printable(message), file=sys.stderr)


def table(columns: Mapping[str, Sequence[object]]) -> str:
    """Right-aligned columns under their headings; a column of only None is left out."""
    shown = [
        [heading, *("-" if cell is None else printable(cell) for cell in cells)]
        for heading, cells in columns.items()
        if any(cell is not None for cell in cells)
    ]
    aligned = [[cell.rjust(max(map(len, column))) for cell in column] for column in shown]
    return "\n".join("  ".join(row) for row in zip(*aligned, strict=True))


def fields(values: dict[str, object]) -> str:
    """One labelled value per line."""
    width = max(map(len, values))
    return "\n".join(
        f"{label:<{width}}  {'none' if value is None else printable(value)}"
        for label, value in values.items()
    )


def with_flags(message: str, arguments: Namespace | None) -> str:
    """Messages name keywords, as in `overwrite=True`. Here they become the command's flags."""

    def flag(match: re.Match[str]) -> str:
        name, value = match.groups()
        if not hasattr(arguments, name):
            return match[0]
        stem = ("no-" if value == "False" else "") + name.replace("_", "-")
        return f"--{stem} {'' if value in ('True', 'False') else value.strip(_QUOTES)}".rstrip()

    return re.sub(r"`([a-z_]+)=([^`\s]*)`", flag, message)
