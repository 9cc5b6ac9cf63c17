"""The checked arguments of one call, ready to be run on any frame."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import product
from typing import Any, Self

import numpy as np
import pandas as pd

from .._diagnostics.alarms import raise_alarms
from .._diagnostics.checks import failures
from .._engine.intervals.limits import Inference
from .._engine.protocol import Model, require_support
from .._errors import (
    DataError,
    DepletionError,
    FormulaError,
    check_choice,
    check_count,
    check_level,
    warn,
)
from .._fitting import Solved, fit_model, shared_within
from .._formula.across import Across
from .._formula.evaluation.evaluate import Scope
from .._formula.keys import worked_out, written_key
from .._formula.spec import Spec, parse
from .._formula.syntax.expression import Expression
from .._formula.syntax.source import Source
from .._formula.terms import find_bar
from .._logbook.keep import names_to_keep
from .._logbook.passes.absent import Survey
from .._logbook.tabulate import Logbook, tabulate
from .._pooling.likelihood import implied_q_formula
from .._results.tables import frames
from .._results.text import report_failures
from .._simulation.logbooks import random_generator
from .._table.columns import Columns, folded
from .._table.groupings import keys_of
from .._table.groups import By, key_names
from .._table.labelling import with_units
from .._table.names import names_pass_count
from .._table.time.composite import Time, time_names, with_time
from .._table.time.periods import arrange
from .supplied import names_read, with_supplied

_MOST_REPLICATES = 10_000_000


@dataclass(frozen=True)
class Request:
    """Everything about a fit but the data."""

    specs: tuple[Spec, ...]
    listed: bool
    inference: Inference
    across: Mapping[str, Across]  # by argument
    units: Mapping[Any, Any]
    env: Mapping[str, Any]
    freq: str | None
    subset: str | None
    share_q: By
    errors: str
    keep: By
    by: By = None
    time: Time = None
    checks: bool = False
    partial: bool = False  # it will be run on a table part by part

    @classmethod
    def of(
        cls,
        formula: str | Sequence[str],
        *,
        units: Mapping[Any, Any] | None,
        q: str | None,
        abundance: str | None,
        level: float,
        ci: str,
        n_boot: int,
        seed: int | None,
        env: Mapping[str, Any] | None,
        **fields: Any,
    ) -> Self:
        """Check the arguments, and read the formulas. The other `fields` stay as given."""
        check_level(level)
        check_choice("ci", ci, ("profile", "wald", "bootstrap"))
        check_choice("errors", fields["errors"], ("warn", "raise", "ignore"))
        # With fewer, the tails hold no replicate and the limits are too narrow.
        needed = int(np.ceil(2 / (1 - level) - 1.001)) if ci == "bootstrap" else 1
        check_count("n_boot", n_boot, needed)
        if n_boot > _MOST_REPLICATES:
            raise DepletionError(
                f"n_boot can be at most {_MOST_REPLICATES:,}, and a few thousand are enough."
            )
        for name, value in (("units", units), ("env", env)):
            if not isinstance(value, Mapping | None):
                raise DepletionError(f"{name} must be a dict by name, not {value!r:.60}.")
        listed = isinstance(formula, list | tuple)
        specs = tuple(parse(text, env or {}) for text in (formula if listed else [formula]))
        if not specs:
            raise FormulaError("The list of formulas is empty. Give at least one.")
        texts = {n: text for n, text in (("q", q), ("abundance", abundance)) if text is not None}
        share_q, implied = fields["share_q"], any(implied_q_formula(spec.model) for spec in specs)
        if (texts or implied) and _shares(share_q) and (q is not None or share_q is not True):
            raise FormulaError(
                "share_q= is short for a formula. Drop it, and put its keys in q=, as in "
                "q='~ region'."
            )
        across = {name: Across.parse(name, text, env or {}) for name, text in texts.items()}
        for spec, name in product(specs, across):
            require_support(spec.model, name)
        if "abundance" not in across and any(
            spec.model.data_needs.abundance_formula for spec in specs
        ):
            raise FormulaError(
                "mixture= is how stocks vary about abundance=. Give abundance='~ 1'."
            )
        # One seed for the call, so that every partition of a Dask frame has the same.
        entropy = int(random_generator(seed).integers(2**63)) if ci == "bootstrap" else 0
        inference = Inference(level, ci, int(n_boot), entropy)
        return cls(specs, listed, inference, across, units or {}, env or {}, **fields)

    def bound(self, frame: pd.DataFrame) -> Self:
        """Settle what a range, a ``|`` and each key mean on this frame's columns."""
        columns, by = Columns(frame), self.by
        specs = tuple(parse(s.text, self.env, columns) if s.ranged else s for s in self.specs)
        specs = tuple(_settled(spec, Scope(columns, self.env)) for spec in specs)
        keys = {tuple(map(folded, spec.keys)): spec.keys for spec in specs}
        if any(keys):
            if len(keys) > 1 or by is not None:
                raise FormulaError(
                    "Name the groups once: after the | of every formula alike, or in by= or "
                    "groupby()."
                )
            specs, by = tuple(replace(spec, keys=()) for spec in specs), [*specs[0].keys]
        return replace(
            self, specs=specs, by=by if by is None else worked_out(columns, by, self.env)
        )

    def _expressions(self, covariates: bool = True) -> list[Expression]:
        read = [part for spec in self.specs for part in spec.expressions(covariates)]
        if self.subset is not None and covariates:
            read.append(Expression.of(self.subset, "subset"))
        return read + [part for f in self.across.values() if covariates for part in f.expressions()]

    def reads(self, names: Sequence[Hashable], covariates: bool = True) -> list[Hashable]:
        """Pick the names that the formulas, the subset or the time may read, and those to keep."""
        wanted = {folded(name) for part in self._expressions(covariates) for name in part.names}
        if covariates:
            wanted |= set(map(folded, (*names_to_keep(self.keep, names), *key_names(self.time))))
            if any(spec.model.data_needs.passes for spec in self.specs):
                wanted |= set(map(folded, filter(names_pass_count, names)))
        return [name for name in names if folded(name) in wanted]

    def _completed(self, frame: pd.DataFrame) -> pd.DataFrame:
        """Give the frame the columns that are in `env`, and its units."""
        if self.env:
            columns, names = Columns(frame), names_read(self._expressions())
            keys = [*keys_of(columns, self.by), *(key for spec in self.specs for key in spec.keys)]
            keys += [*time_names(columns, self.time), *key_names(self.keep)]
            names |= names_read(filter(None, (written_key(columns, key) for key in keys)))
            frame = with_supplied(frame, self.env, names)
        return with_units(frame, self.units) if self.units else frame

    def survey(self, frame: pd.DataFrame) -> Survey:
        """See how a frame's passes were recorded, without a fit or a warning."""
        frame, time = with_time(frame, self.time)
        scope, undated = Scope(Columns(frame), self.env, by=self.by), np.zeros(len(frame), bool)
        periods = arrange(scope.columns, self.by, time, self.freq, undated, quiet=True)
        written = [
            c.catch for spec in self.specs if spec.model.data_needs.passes for c in spec.categories
        ]
        return Survey.taken(
            scope.columns, time, periods, [scope.numbers(c).values for c in written]
        )

    @property
    def pools(self) -> bool:
        """Whether a formula, written or not, joins the groups."""
        return bool(self.across) or any(implied_q_formula(spec.model) for spec in self.specs)

    def _formulas(self, model: Model, logbook: Logbook) -> Mapping[str, Across]:
        """Give the formulas across groups. Modelled stocks have one q unless the model says."""
        usual = implied_q_formula(model, len(logbook.keys))
        if "q" in self.across or not (usual or self.across):
            return self.across
        text = usual if usual and not _shares(self.share_q) else "~ 1"
        return {"q": Across.parse("q", text, {}), **self.across}

    def solve(
        self, frame: pd.DataFrame, keep_rows: bool = False, survey: Survey | None = None
    ) -> list[Solved]:
        """Fit each formula."""
        frame = self._completed(frame)
        fits, bound = [], self.bound(frame)
        frame, time = with_time(frame, self.time)
        for spec in bound.specs:
            logbook = tabulate(
                frame,
                spec,
                by=bound.by,
                time=time,
                freq=self.freq,
                subset=self.subset,
                env=self.env,
                keep=self.keep,
                keep_rows=keep_rows or self.pools,
                partial=self.partial,
                survey=survey,
            )
            pools, across = (
                shared_within(logbook.keys, self.share_q),
                self._formulas(spec.model, logbook),
            )
            fits.append(
                fit_model(spec.text, spec.model, logbook, self.inference, pools, across, self.env)
            )
            raise_alarms(fits[-1])
        return fits

    def estimates(self, frame: pd.DataFrame, survey: Survey | None = None) -> pd.DataFrame:
        """Give the estimates frame, and report the groups that have none."""
        fits = self.solve(frame, survey=survey)
        result = frames.stack(fits) if self.listed else frames.estimates(fits[0])
        if self.checks:
            if "failed" in result.columns:
                raise DataError("checks=True adds the column 'failed'. Rename your own.")
            result["failed"] = fits[0].statuses[:0].append([failures(fit) for fit in fits])
        report_failures(result, self.errors)
        return result


def _shares(share_q: By) -> bool:
    return bool(share_q) if isinstance(share_q, bool | np.bool_) else share_q is not None


def _settled(spec: Spec, scope: Scope) -> Spec:
    """Read ``+ storm | calm`` as one covariate if both sides are true or false."""
    if spec.unbarred is None:
        return spec
    bar = find_bar(Source.of(spec.text), 0) or 0
    factors = [f for term in spec.unbarred.covariates for f in term if f.span[0] < bar < f.span[1]]
    if factors and scope.in_python(factors[0]) is not None:
        warn(
            f"{factors[0].text} is taken as one covariate, true if either is. Say so with "
            f"I({factors[0].text}), or name the groups in by=."
        )
        return spec.unbarred
    return replace(spec, unbarred=None)
