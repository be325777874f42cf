"""The library explains itself: docstrings, reprs, and the names that editors see."""

import inspect
import re

import numpy as np
import pytest

import hpccov as hc


@pytest.mark.parametrize("name", hc.__all__)
def test_a_docstring_lists_each_parameter(name):
    public = getattr(hc, name)
    text = inspect.getdoc(public)
    assert text
    if not (inspect.isclass(public) and issubclass(public, BaseException)):
        listed = re.findall(r"\w+", " ".join(re.findall(r"^[\w*, ]+$", text, re.MULTILINE)))
        parameters = inspect.signature(public).parameters.values()
        assert not [p.name for p in parameters if p.name not in listed and p.kind != p.VAR_KEYWORD]


@pytest.mark.parametrize("name", [n for n in hc.__all__ if inspect.isclass(getattr(hc, n))])
def test_every_class_has_a_repr(name):
    assert getattr(hc, name).__repr__ is not object.__repr__


def test_reprs_say_what_an_object_is():
    shape = hc.Mixture([(2, hc.Gaussian((1.0, np.ones((5, 6)))))])
    assert repr(shape) == "Mixture(terms=((2, Gaussian(length=(1.0, <field (5, 6)>)))))"
    B = hc.Covariance(hc.Grid((5, 6)), shape)
    assert "(5, 6)" in repr(B) and "line, order 2" in repr(B)
    assert "control vectors" in repr(B.sqrt)


def test_a_misspelt_name_is_an_error():
    with pytest.raises(AttributeError, match="Covarance"):
        hc.Covarance  # noqa: B018
