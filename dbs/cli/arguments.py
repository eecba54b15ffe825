"""The command line's parser."""

import argparse
import re
from typing import Any, NoReturn

from dbs.cli import flags
from dbs.cli.grammar import COMMANDS
from dbs.errors import InputError
from dbs.version import __version__


class _Parser(argparse.ArgumentParser):
    def __init__(self, **options: Any) -> None:
        # An abbreviation would stop working as soon as a later release adds a similar flag.
        super().__init__(
            allow_abbrev=False, formatter_class=argparse.RawDescriptionHelpFormatter, **options
        )
        # Older Pythons take -3.4e38 for a flag.
        self._negative_number_matcher = re.compile(r"-(\.?\d|inf$)")

    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message}; see '{self.prog} --help'.")


def build_parser() -> argparse.ArgumentParser:
    parser = _Parser(
        prog="dbs",
        description="Pick the bands of a hyperspectral scene that are worth keeping.",
        epilog=f"'dbs COMMAND --help' lists a command's flags.\n\n{_example('select')}",
    )
    parser.add_argument("--version", action="version", version=f"dbs {__version__}")
    flags.add_verbose(parser, default=False)
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    for name, (summary, usage, _, add_arguments) in COMMANDS.items():
        description = f"{summary[0].upper()}{summary[1:]}."
        own = commands.add_parser(
            name,
            help=summary,
            usage=" ".join(["dbs", name, *usage.split(), "[options]"]),
            description=description,
            epilog=_example(name),
        )
        flags.add_verbose(own, default=argparse.SUPPRESS)
        add_arguments(own)
    return parser


def _example(name: str) -> str:
    return f"example:\n  dbs {name} {COMMANDS[name].example}"
