"""The docstring of every export is complete, and its example runs."""

import doctest
import inspect
from functools import cached_property

import pytest
from interface import PACKAGES

EXPORTS = pytest.mark.parametrize(
    ("package", "name"),
    [
        pytest.param(package, name, id=f"{package.__name__}.{name}")
        for package in PACKAGES
        for name in package.__all__
    ],
)


def with_methods(thing):
    """An export, and those public methods of it that are our own."""
    yield thing
    if inspect.isclass(thing):
        for name, member in inspect.getmembers(thing, inspect.isroutine):
            if isinstance(member, cached_property):
                continue
            is_ours = str(getattr(member, "__module__", "")).startswith(("smdp_", "planners"))
            if is_ours and (name[0] != "_" or name == "__call__"):
                yield member


def implements_a_library(kind, method):
    """A method that a base class from Gymnasium or Stable-Baselines3 already documents."""
    theirs = [base for base in kind.__mro__ if base.__module__.startswith(("gymn", "stable_"))]
    return any(hasattr(base, method.__name__) for base in theirs)


@EXPORTS
def test_each_has_its_arguments_and_an_example(package, name):
    export, missing = getattr(package, name), []
    for thing in with_methods(export):
        if thing is not export and implements_a_library(export, thing):
            continue
        text = thing.__doc__ or ""
        if "Example" not in text or ">>> " not in text:
            missing.append(f"{thing.__qualname__}: Example")
        if inspect.isroutine(thing):
            parameters = set(inspect.signature(thing).parameters) - {"self"}
            if parameters and "Args:" not in text:
                missing.append(f"{thing.__qualname__}: Args")
    assert missing == []


@EXPORTS
def test_the_examples_print_what_they_show(package, name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    flags = doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE
    runner = doctest.DebugRunner(verbose=False, optionflags=flags)
    for thing in with_methods(getattr(package, name)):
        text, title = thing.__doc__ or "", thing.__qualname__
        names = dict(vars(inspect.getmodule(thing)))
        try:
            runner.run(doctest.DocTestParser().get_doctest(text, names, title, None, 0))
        except doctest.DocTestFailure as failure:
            pytest.fail(f"{failure.example.source}gives {failure.got}not {failure.example.want}")
        except doctest.UnexpectedException as failure:
            raise failure.exc_info[1] from None
