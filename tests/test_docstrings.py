"""Every public name is documented in numpydoc's form, and its examples run."""

import doctest
import inspect
import re
from dataclasses import fields, is_dataclass
from functools import partial
from typing import get_overloads

import matplotlib.pyplot as plt
import pytest

import dbs
from dbs.accessor import Accessor
from dbs.aliases import SelectKeywords
from dbs.methods.base import find_method, method_names
from dbs.methods.thbscur.parameters import Parameters

# They take no argument, and cannot fail.
NEVER_RAISE = {
    *("Selection.to_dict", "Selection.to_dataframe"),
    *("BandCheck.to_dict", "BandCheck.to_dataframe"),
}


def public(name, item):
    if inspect.ismodule(item):
        for member in item.__all__:
            yield from public(f"{name}.{member}", getattr(item, member))
    elif callable(item):
        yield name.removeprefix("dbs."), item
        # scikit-learn adds methods of its own to an estimator's class.
        for member in vars(item) if inspect.isclass(item) else ():
            method = getattr(item, member, None)
            if member[0] != "_" and (getattr(method, "__module__", None) or "").startswith("dbs"):
                yield from public(f"{name}.{member}", method)


PUBLIC = dict([*public("dbs", dbs), *public("Accessor", Accessor)])


def sections(item):
    _, *parts = re.split(r"^(\w[\w ]+)\n-{3,}\n", inspect.getdoc(item), flags=re.MULTILINE)
    return dict(zip(parts[::2], parts[1::2], strict=True))


def entries(*texts):
    heads = re.findall(r"^\S.*", "\n".join(texts), flags=re.MULTILINE)
    return {name.strip(" *") for head in heads for name in head.split(" : ")[0].split(",")}


def keywords(function):
    return {
        name: (each.default, inspect.formatannotation(each.annotation))
        for name, each in inspect.signature(function).parameters.items()
        if each.kind is each.KEYWORD_ONLY
    }


@pytest.mark.parametrize("name", PUBLIC)
def test_the_docstring_is_complete(name):
    item = PUBLIC[name]
    found = sections(item)
    assert ">>>" in found["Examples"]
    named = entries(found.get("Parameters", ""), found.get("Other Parameters", ""))
    if is_dataclass(item):
        described = entries(found["Attributes"])
        assert {each.name for each in fields(item) if each.name[0] != "_"} <= described
    elif inspect.isclass(item) and issubclass(item, Exception):
        assert named == {"args"}
    else:
        signature = inspect.signature(item)
        assert named == set(signature.parameters) - {"self"}
        if not inspect.isclass(item):
            assert ("Returns" in found) == (signature.return_annotation not in (None, "None"))
            assert "Raises" in found or name in NEVER_RAISE


@pytest.mark.parametrize("name", PUBLIC)
def test_the_example_runs(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    plt.switch_backend("agg")
    example = doctest.DocTestParser().get_doctest(inspect.getdoc(PUBLIC[name]), {}, name, None, 0)
    report = []
    outcome = doctest.DocTestRunner(False, optionflags=doctest.ELLIPSIS).run(
        example, out=report.append
    )
    plt.close("all")
    assert outcome.attempted
    assert not outcome.failed, "".join(report)


def test_select_bands_gives_every_method_and_default():
    text = inspect.getdoc(dbs.select_bands)
    for method in method_names():
        assert f'"{method}"' in text
        for each in fields(find_method(method).parameters):
            if method != "thbscur":
                assert each.default in map(float, re.findall(rf"``{each.name}=(.*?)``", text))
            elif each.default is not None:
                head = rf'^(\w+, )?{each.name}(, \w+)? : .*default "?{each.default}"?$'
                assert re.search(head, text, re.MULTILINE), each.name


def test_the_signatures_agree():
    expected = keywords(dbs.select_bands)
    assert {expected[each.name][0] for each in fields(Parameters)} == {None}
    assert keywords(dbs.decompose).items() <= expected.items()
    # The accessor's annotations are text, so only its defaults compare.
    for method, function in (
        (Accessor.select, dbs.select_bands),
        (Accessor.decompose, dbs.decompose),
    ):
        assert method.__kwdefaults__ == function.__kwdefaults__


def test_the_overloads_take_every_keyword():
    types = {
        name: inspect.formatannotation(kind)
        for name, kind in SelectKeywords.__annotations__.items()
    }
    spelt_out = {name: kind for name, (_, kind) in keywords(dbs.select_bands).items()}
    of_methods = {
        each.name for name in method_names() for each in fields(find_method(name).parameters)
    }
    assert types.keys() == spelt_out.keys() | of_methods
    assert spelt_out.items() <= types.items()
    for overload in (*get_overloads(dbs.select_bands), *get_overloads(Accessor.select)):
        assert "SelectKeywords" in str(overload.__annotations__["keywords"])


@pytest.mark.parametrize("name", [each.name for each in fields(Parameters)])
def test_each_keyword_reaches_the_solver(cube, name):
    for call in (partial(dbs.select_bands, cube, 2), partial(dbs.decompose, cube)):
        with pytest.raises(dbs.InputError, match=rf"^(Unknown )?{name}\b.*'wrong'"):
            call(**{name: "wrong"})
