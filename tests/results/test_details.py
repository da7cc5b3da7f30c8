"""Every detail of a result is declared, and has the declared shape."""

import dataclasses
import inspect
import types
import typing

import pytest

import mcsim
from mcsim.results.figures import Figures
from support import CASES, ROOT


def assert_has_shape(value, shape, place):
    origin, arguments = typing.get_origin(shape), typing.get_args(shape)
    if shape is typing.Any:
        return
    if origin is typing.NotRequired or (origin is types.UnionType and value is not None):
        assert_has_shape(value, arguments[0], place)
    elif typing.is_typeddict(shape):
        hints = typing.get_type_hints(shape, include_extras=True)
        required = {key for key, hint in hints.items() if typing.get_origin(hint) is not typing.NotRequired}
        assert required <= value.keys() <= hints.keys(), place
        for key, item in value.items():
            assert_has_shape(item, hints[key], f"{place}.{key}")
    elif origin in (list, dict):
        assert type(value) is origin, place
        for item in value.values() if origin is dict else value:
            assert_has_shape(item, arguments[-1], place)
    elif origin is None:
        assert isinstance(value, (int, float) if shape is float else shape), place


def assert_declared(result):
    for name, value in result.details.items():
        (shape,) = typing.get_args(vars(Figures)[name].__orig_class__)
        assert_has_shape(value, shape, name)
        assert getattr(result, name) is value and name in dir(result)


MODELS = [*(ROOT / "examples").glob("*.toml"), *CASES.glob("[fl]*/*.toml")]


@pytest.mark.parametrize("path", sorted(MODELS), ids=lambda path: path.stem)
def test_details_of_each_model(path):
    model = mcsim.load(path)
    if isinstance(model, mcsim.Exceedance):
        model = dataclasses.replace(model, paths=1)
    assert_declared(mcsim.simulate(model, method="crude", samples=500, sensitivities=True, seed=1))


@pytest.mark.parametrize("method", ["auto", "subset", "sobol", "form", "sorm"])
def test_details_of_each_method(method):
    goal = {} if method in ("form", "sorm") else {"target_cov": 0.2}
    assert_declared(mcsim.simulate(mcsim.load(CASES / "frames/portal.toml"), method=method, seed=1, **goal))


def test_a_detail_that_is_absent_or_misspelt_is_no_attribute():
    result = mcsim.simulate(mcsim.LimitState("1 - u", {"u": mcsim.Normal(0, 1)}), samples=100, seed=1)
    with pytest.raises(AttributeError, match="this result has no 'mechanisms'"):
        _ = result.mechanisms
    assert not hasattr(result, "betta")
    assert mcsim.Estimate.from_dict(result.to_dict() | {"later": 1}).later == 1


@pytest.mark.parametrize("name", [name for name in mcsim.__all__ if inspect.isfunction(getattr(mcsim, name))])
def test_returned_types_are_public(name):
    returned = getattr(mcsim, name).__annotations__["return"]
    own = getattr(mcsim, name).__globals__.get(returned) if isinstance(returned, str) else returned
    if getattr(own, "__module__", "").startswith("mcsim."):
        assert getattr(mcsim, own.__name__) is own
