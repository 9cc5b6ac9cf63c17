"""Read a formula into a `ModelFormula`: which model, on which expressions."""

import ast
import contextlib
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, NoReturn

import numpy as np

from .._core.model import Model, OptionDomain
from .._frames.columns import Columns
from .._messages import FormulaError, suggest_choice, warn
from .._models import MODELS, MODELS_BY_SPELLING
from .functions import NUMERIC_FUNCTIONS, R_CONSTANTS
from .parser import Expression, FormulaSource
from .terms import Term, expand_column_ranges, find_grouping_bar, has_column_range, parse_terms

_LOG_FUNCTIONS = ("log", "log2", "log10", "log1p")
_MARK_OPTIONS = ("marked", "recaptured")


@dataclass(frozen=True)
class CatchCategory:
    """One kind of catch, which is fitted on its own."""

    name: str
    catch: Expression
    removals: Expression | None
    mark_columns: tuple[
        tuple[Expression, ...], ...
    ] = ()  # marked and recaptured, each a column or several


@dataclass(frozen=True)
class ModelFormula:
    """Everything that a formula says."""

    text: str
    model: Model
    response: Expression | None  # a catch rate, before any logarithm
    categories: tuple[CatchCategory, ...]
    has_catch_list: bool  # the catch was a list, so categories are a key
    pass_columns: tuple[Expression, ...]  # of the wide form
    effort: Expression | None
    options: Mapping[str, Expression]
    covariates: tuple[Term, ...]
    offsets: tuple[Expression, ...] = ()
    group_keys: tuple[str, ...] = ()  # after the bar, as by= takes them
    bar_as_or: ModelFormula | None = None  # its other reading, with the bar as "or" in a covariate
    has_unexpanded_range: bool = (
        False  # it has a range of columns, so it must be read again with a frame
    )

    def expressions(self, covariates: bool = True) -> list[Expression]:
        """List every expression that will be evaluated on the rows."""
        found = [self.response, self.effort, *self.pass_columns, *self.options.values()]
        found += [part for c in self.categories for part in (c.catch, c.removals)]
        found += [part for c in self.categories for columns in c.mark_columns for part in columns]
        found += [factor for term in self.covariates if covariates for factor in term]
        found += self.offsets if covariates else ()
        found += self.bar_as_or.expressions(covariates) if self.bar_as_or else ()
        return [expression for expression in found if expression is not None]


def parse_formula(
    formula: object, env: Mapping[str, Any], columns: Columns | None = None
) -> ModelFormula:
    """Read and check a formula. Nothing in it is evaluated."""
    source = FormulaSource.from_text(formula)
    start, end = 0 if source.tilde_position is None else source.tilde_position + 1, len(source.text)
    if (bar := find_grouping_bar(source, start)) is None:
        return _build_model_formula(source, parse_terms(source, start, end), env, columns)
    unbarred = None

    def is_column(name: str) -> bool:
        return name not in env and name not in R_CONSTANTS

    with contextlib.suppress(FormulaError):
        unbarred = _build_model_formula(source, parse_terms(source, start, end), env, columns)
    try:
        spec = _build_model_formula(source, parse_terms(source, start, bar), env, columns)
        terms = parse_terms(source, bar + 1, end, "The keys")
        factors = [f for term in terms for factor in term for f in factor.split_nesting(is_column)]
        for factor in factors:
            if not factor.variable_names or factor.function_name in NUMERIC_FUNCTIONS:
                factor.fail("A key is a column, a part of a date or a condition. Put this in by=.")
    except FormulaError:
        if unbarred is None:
            raise
        return unbarred
    keys = tuple(dict.fromkeys(f.without_factor_call.key_name or f.text for f in factors))
    if unbarred is not None and not all(factor.without_factor_call.key_name for factor in factors):
        warn(
            f"In {source.text}, the | is taken as 'or' within one covariate. Say so with I(), "
            "or name the groups in by=."
        )
        return unbarred
    if not keys:
        source.fail("Name the columns that make the groups, or remove the |.", bar)
    return replace(spec, group_keys=keys, bar_as_or=unbarred)


def _build_model_formula(
    source: FormulaSource, terms: list[Term], env: Mapping[str, Any], columns: Columns | None
) -> ModelFormula:
    call = _find_model_call(source, terms)
    kind = MODELS_BY_SPELLING[str(call.function_name)]
    catch, effort, options = _bind_arguments(call, kind, env)
    for name, neutral in kind.syntax.neutral_values.items():
        if name in options and getattr(options[name].node, "value", None) == neutral:
            del options[name]
    settings = {
        name: _parse_setting(name, options[name], allowed, env)
        for name, allowed in kind.syntax.settings.items()
        if name in options
    }
    model = kind(**settings).with_options(set(options))
    if message := model.option_conflict(set(options)):
        call.fail(message)
    if catch.is_list and "mean_weight" in options:
        options["mean_weight"].fail("One mean weight cannot serve several catches. Fit each alone.")
    covariates = tuple(term for term in terms if term != (call,))
    if covariates and (reason := model.unsupported_reason("covariates")):
        covariates[0][0].fail(f"{model.name}() cannot take covariates: {reason}.")
    covariates, offsets = split_offsets(covariates, env)
    wide = _is_pass_list(catch, env)
    if wide and (model.data_needs.individuals or not (model.data_needs.passes and catch.arguments)):
        catch.fail("passes() lists the passes of removal(), as in passes(first, second).")
    lists = {"catch": catch} | {
        n: options.pop(n) for n in ("removals", *_MARK_OPTIONS) if n in options
    }
    ranges = [
        n for n, v in lists.items() if (v.is_list or _is_pass_list(v, env)) and has_column_range(v)
    ]
    if columns is not None:
        lists |= {name: expand_column_ranges(lists[name], columns) for name in ranges}
    catch, ranged = lists.pop("catch"), bool(ranges) and columns is None
    left = None
    if source.tilde_position and source.text[: source.tilde_position].strip():
        left = Expression.parse(source, 0, source.tilde_position)
    return ModelFormula(
        text=source.text,
        model=model,
        response=left and _parse_response(left, model, catch),
        categories=_parse_categories(catch, {} if ranged else lists, env),
        has_catch_list=catch.is_list,
        pass_columns=_parse_pass_columns(catch) if wide else (),
        effort=effort,
        options={name: options[name] for name in options if name not in settings},
        covariates=covariates,
        offsets=offsets,
        has_unexpanded_range=ranged,
    )


def split_offsets(
    terms: tuple[Term, ...], env: Mapping[str, Any]
) -> tuple[tuple[Term, ...], tuple[Expression, ...]]:
    """Give the terms that have coefficients, and what the offsets among them add."""
    offsets = [term for term in terms if any(_is_builtin_call(f, ["offset"], env) for f in term)]
    for term in offsets:
        if len(term) > 1 or len(term[0].arguments) != 1 or term[0].node.keywords:  # type: ignore[attr-defined]
            term[0].fail("An offset stands alone, with one argument, as in + offset(log(soak)).")
    others = tuple(term for term in terms if term not in offsets)
    return others, tuple(term[0].arguments[0] for term in offsets)


def _is_builtin_call(written: Expression, functions: list[str], env: Mapping[str, Any]) -> bool:
    """Tell whether an expression calls one of our functions, and not the user's own."""
    return written.function_name in functions and not callable(env.get(str(written.function_name)))


def _is_pass_list(written: Expression, env: Mapping[str, Any]) -> bool:
    return written.function_name == "passes" or _is_builtin_call(written, ["cbind"], env)


def _find_model_call(source: FormulaSource, terms: list[Term]) -> Expression:
    calls = [(f, term) for term in terms for f in term if f.function_name in MODELS_BY_SPELLING]
    if not calls:
        tried = [factor for term in terms for factor in term if factor.function_name]
        if not tried:
            message = f"A model must follow the ~. {suggest_choice('', MODELS)}"
            source.fail(
                message,
                0 if source.tilde_position is None else source.tilde_position + 1,
                len(source.text),
            )
        name, start = str(tried[0].function_name), tried[0].span[0]
        message = f"There is no model {name!r}. {suggest_choice(name, MODELS)}"
        source.fail(message, start, start + len(name))
    call, term = calls[-1]
    if len(term) > 1:
        call.fail("The model cannot be crossed with a term. Add it with +, or use by=.")
    if len(calls) > 1:
        call.fail("A formula has one model. To compare models, give a list of formulas.")
    return call


def _bind_arguments(
    call: Expression, kind: type[Model], env: Mapping[str, Any]
) -> tuple[Expression, Expression | None, dict[str, Expression]]:
    """Match a call's arguments to the catch, the effort and the model's options."""
    required = kind.syntax.arguments
    usage = f"Write {kind.name}({', '.join(required)}), and name any options."
    if len(call.arguments) > len(required):
        call.arguments[len(required)].fail(f"This argument is one too many. {usage}")
    given = dict(zip(required, call.arguments, strict=False))
    known = [*kind.syntax.numeric_options, *kind.syntax.special_options, *kind.syntax.settings]
    assert isinstance(call.node, ast.Call)
    for keyword in call.node.keywords:
        name = str(keyword.arg)
        span = keyword.col_offset, keyword.col_offset + len(name)
        if name in given:
            call.source.fail(f"{name} is given twice. Remove one.", *span)
        if reason := kind.syntax.unsupported.get(name):
            call.source.fail(f"{kind.name}() cannot honour {name}=: {reason}.", *span)
        if name not in (*required, *known):
            message = f"{kind.name}() has no option {name!r}. {suggest_choice(name, known)}"
            call.source.fail(message, *span)
        given[name] = call.with_node(keyword.value)
    for name in required:
        if name not in given:
            call.fail(f"The {name} is missing. {usage}")
    listing = ["c", "cbind"] if "effort" in required else ["c"]
    given = {
        name: v.as_list() if _is_builtin_call(v, listing, env) else v for name, v in given.items()
    }
    for name, value in given.items():
        if value.is_list and name == "effort" and given["catch"].is_list:
            _raise_wide_fleets_error(given["catch"], value)
        if value.is_list and name not in ("catch", "removals", "pulses", *_MARK_OPTIONS):
            value.fail(f"{name} cannot be a list; only the catch, removals= and marks can.")
    return given.pop(required[0]), given.pop("effort", None), given


def _raise_wide_fleets_error(catch: Expression, effort: Expression) -> NoReturn:
    """Show the long form. Pairs of columns may fish one stock or several, and only it says."""
    pairs = [(c.label, e.label) for c, e in zip(catch.arguments, effort.arguments, strict=False)]
    effort.fail(
        "Each catch has an effort of its own, so give each a row: pd.concat(df.assign(gear=c, "
        f"catch=df[c], effort=df[e]) for c, e in {pairs}). If they fish one stock, fit "
        "generalized(catch, effort, fleet=gear) with time=; if each has its own, use by='gear'."
    )


def _parse_setting(
    name: str,
    written: Expression,
    allowed: tuple[object, ...] | OptionDomain,
    env: Mapping[str, Any],
) -> object:
    """Read an option that is one literal, or one name from `env`."""
    spelled = written.name or ""
    value = env.get(spelled, R_CONSTANTS.get(spelled, getattr(written.node, "value", ...)))
    if isinstance(allowed, OptionDomain):
        number = isinstance(value, int | float | np.number) and not isinstance(value, bool)
        if not (number and value < 1e300 and allowed.contains(np.array(value))):
            written.fail(f"{name} must be a number {allowed.description}.")
        return float(value)
    if not any(type(value) is type(choice) and value == choice for choice in allowed):
        hint = suggest_choice(value if isinstance(value, str) else written.text, allowed)
        written.fail(f"{name} cannot be {written.text}. {hint}")
    return value


def _parse_response(left: Expression, model: Model, catch: Expression) -> Expression | None:
    """Give the catch rate that the left side stands for, if it is a model's to use."""
    if model.scale == "catch":
        names = {"cpue", "catch", catch.label.casefold()}
        if left.label.casefold() not in names:
            left.fail(
                f"{model.name}() is fitted to the catch. Put the catch, cpue or nothing "
                "on the left."
            )
        return None
    if model.scale == "log" and left.function_name == "log" and len(left.arguments) == 1:
        left = left.arguments[0]
    if any(part.function_name in _LOG_FUNCTIONS for part in left.walk()):
        left.fail(
            "Write the left side as a catch rate or, for delury() alone, as log(rate). "
            "No other logarithm gives a stock."
        )
    if _is_nonlinear_in_rate(left):
        warn(
            f"{left.text} does not fall in proportion to the stock, so n0 will be biased. Give "
            "a plain catch rate; for zero catches, use generalized()."
        )
    return left


def _is_nonlinear_in_rate(rate: Expression) -> bool:
    """Tell whether a rate, or its numerator, is a power or has a number added."""
    match rate.node:
        case ast.Call() if rate.function_name == "I" and rate.arguments:
            return _is_nonlinear_in_rate(rate.arguments[0])
        case ast.BinOp(ast.Constant(), ast.Mult(), inner):
            return _is_nonlinear_in_rate(rate.with_node(inner))
        case ast.BinOp(inner, ast.Div() | ast.Mult()):
            return _is_nonlinear_in_rate(rate.with_node(inner))
        case ast.BinOp(a, ast.Add() | ast.Sub(), b):
            return not (rate.with_node(a).variable_names and rate.with_node(b).variable_names)
        case ast.BinOp(_, ast.Pow()):
            return bool(rate.variable_names)
    return rate.function_name in ("sqrt", "exp")


def _parse_pass_columns(call: Expression) -> tuple[Expression, ...]:
    """List the passes. A number or a text among them is a column's name."""
    passes = tuple(argument.as_name() for argument in call.arguments)
    names = [written.label for written in passes]
    for position, written in enumerate(passes):
        if names[position] in names[:position]:
            written.fail("This pass is listed twice. Name each one once.")
    return passes


def _parse_categories(
    catch: Expression, others: Mapping[str, Expression], env: Mapping[str, Any]
) -> tuple[CatchCategory, ...]:
    """Pair each catch with its removals and its marks."""
    catches = catch.arguments if catch.is_list else [catch]
    names = [item.label for item in catches]
    if not names or len(set(names)) < len(names):
        catch.fail("List each category once, and give it no name.")
    each = {name: v.arguments if v.is_list else [v] for name, v in others.items()}
    for name, entries in each.items():
        if len(entries) != len(catches):
            others[name].fail(
                f"{name}= needs one entry for each catch, {len(catches)} in all. Write 0 for a "
                f"category that {'was released' if name == 'removals' else 'had no marks'}."
            )

    def columns(written: Expression) -> tuple[Expression, ...]:
        if not _is_pass_list(written, env):
            return (written,)
        if not _is_pass_list(catch, env) or len(written.arguments) != len(catch.arguments):
            written.fail("Marks are listed by pass only where the catch is, and for as many.")
        return tuple(w if w.text == "0" else w.as_name() for w in written.arguments)

    return tuple(
        CatchCategory(
            name,
            catches[at],
            each["removals"][at] if "removals" in each else None,
            tuple(columns(each[option][at]) for option in _MARK_OPTIONS if option in each),
        )
        for at, name in enumerate(names)
    )
