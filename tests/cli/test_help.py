"""What ``--help`` shows."""

import re
import shlex

import pytest

from dbs.cli.parser import COMMANDS, build_parser


def help_of(capsys, *command):
    with pytest.raises(SystemExit):
        build_parser().parse_args([*command, "--help"])
    return capsys.readouterr().out


@pytest.mark.parametrize("name", COMMANDS)
def test_help_ends_with_an_example_that_parses(capsys, name):
    *_, title, example = help_of(capsys, name).splitlines()
    program, *words = shlex.split(example)
    assert (title, program) == ("example:", "dbs")
    assert build_parser().parse_args(words).command == name


@pytest.mark.parametrize("name", COMMANDS)
def test_the_usage_line_names_all_that_is_required(capsys, name):
    usage = help_of(capsys, name).splitlines()[0]
    words = re.sub(r"\[\w+\]", "", usage).replace(" K", " 3").split()[2:]
    assert build_parser().parse_args(words).command == name


@pytest.mark.parametrize("name", COMMANDS)
def test_no_group_has_more_than_eight_flags(capsys, name):
    sizes = [len(re.findall(r"(?m)^  -", part)) for part in help_of(capsys, name).split("\n\n")]
    assert 0 < max(sizes) <= 8
