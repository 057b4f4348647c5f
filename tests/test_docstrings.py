"""The examples in the docstrings of the main public functions."""

import doctest
import importlib

import pytest

import qunfold as qu

MAIN = (
    "unfold",
    "compare",
    "Response",
    "expectation",
    "marginal",
    "join",
    "pseudo_experiments",
    "chi2",
)


@pytest.mark.parametrize("name", MAIN)
def test_the_examples_of_its_module_run(name):
    assert ">>>" in getattr(qu, name).__doc__
    outcome = doctest.testmod(importlib.import_module(getattr(qu, name).__module__))
    assert outcome.attempted and not outcome.failed
