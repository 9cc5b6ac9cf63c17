"""The signatures in `dpl.models` describe what each model accepts in a formula."""

import inspect
import re
from typing import Literal, get_args, get_origin

import pytest

import depletion_formula as dpl
from depletion_formula._formula.model_formula import parse_formula
from depletion_formula._models import MODELS

each_model = pytest.mark.parametrize("name", MODELS)


def get_options(name):
    parameters = inspect.signature(getattr(dpl.models, name)).parameters
    return {option: p for option, p in parameters.items() if p.kind is p.KEYWORD_ONLY}


def test_every_model_has_a_function():
    assert sorted(dpl.models.__all__) == sorted(MODELS)


@each_model
def test_names_agree_with_the_syntax(name):
    syntax, options = MODELS[name].syntax, get_options(name)
    parameters = inspect.signature(getattr(dpl.models, name)).parameters
    positional = [p.removesuffix("_") for p in parameters if p not in options]
    assert tuple(positional) == syntax.arguments
    assert set(options) == {*syntax.numeric_options, *syntax.special_options, *syntax.settings}
    assert set(options).isdisjoint(syntax.unsupported)


@each_model
def test_literal_choices_agree_with_the_syntax(name):
    documented = {
        option: set(get_args(parameter.annotation))
        for option, parameter in get_options(name).items()
        if get_origin(parameter.annotation) is Literal
    }
    settings = MODELS[name].syntax.settings
    assert documented == {o: set(v) for o, v in settings.items() if isinstance(v, tuple)}


@each_model
def test_defaults_agree_with_the_model(name):
    model, syntax = MODELS[name](), MODELS[name].syntax
    for option, parameter in get_options(name).items():
        if option in syntax.settings:
            assert parameter.default == getattr(model, option), option
        elif parameter.default is parameter.empty:
            assert option in model.option_conflict(set())
        else:
            assert parameter.default == syntax.neutral_values.get(option), option


def test_defaults_are_not_applied_to_a_formula():
    formula = parse_formula("~ generalized(catch, effort)", {})
    assert formula.options == {}
    assert formula.model == MODELS["generalized"]()


def test_pass_is_written_without_its_underscore():
    assert parse_formula("~ huggins(pass=run, fished=3)", {}).categories[0].name == "run"
    with pytest.raises(dpl.FormulaError, match=r"no option 'pass_'.*dpl\.models\.huggins"):
        parse_formula("~ huggins(pass_=run, fished=3)", {})


@each_model
def test_calling_a_model_shows_how_to_write_it_in_a_formula(name):
    arguments = MODELS[name].syntax.arguments
    required = {option: 3 for option, p in get_options(name).items() if p.default is p.empty}
    with pytest.raises(dpl.FormulaError, match="inside a formula") as caught:
        getattr(dpl.models, name)(*arguments, **required)
    example = re.search(r'df\.depletion\.fit\("(.*)"\)', str(caught.value))[1]
    assert parse_formula(example, {}).model.name == name
