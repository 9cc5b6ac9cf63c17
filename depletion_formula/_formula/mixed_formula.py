"""Read a formula across groups, as `q=` and `abundance=` take it."""

from collections.abc import Mapping
from dataclasses import dataclass
from itertools import accumulate
from typing import Any, Self

from .._messages import FormulaError, warn
from .model_formula import split_offsets
from .parser import Expression, FormulaSource, Token, get_depth_change, tokenise
from .terms import Term, expand_terms

_KNOWN_Q_HINT = (
    " A known q is '~ 0 + offset(log(0.001))', or for removal() '~ 0 + offset(qlogis(0.4))'."
)


@dataclass(frozen=True)
class RandomTerm:
    """A random intercept or slope."""

    keys: tuple[Expression, ...]  # none for every group
    slope: Expression | None

    @property
    def name(self) -> str:
        """As `coefficients` has it, such as ``site`` or ``year | site``."""
        keys = ":".join(str(key.name) for key in self.keys) or "."
        return keys if self.slope is None else f"{self.slope.label} | {keys}"

    @property
    def expressions(self) -> list[Expression]:
        """Those that it evaluates."""
        return [*self.keys, *filter(None, [self.slope])]


@dataclass(frozen=True)
class MixedFormula:
    """Everything that such a formula says."""

    text: str
    terms: tuple[Term, ...]
    offsets: tuple[Expression, ...]
    intercept: bool
    random_terms: tuple[RandomTerm, ...] = ()
    intercept_absorbed: bool = (
        False  # a factor that was taken out of its terms stands for any intercept
    )

    @classmethod
    def parse(cls, name: str, text: object, env: Mapping[str, Any]) -> Self:
        """Read and check the formula of an argument. Nothing in it is evaluated."""
        if not isinstance(text, str) or not text.strip():
            known = _KNOWN_Q_HINT * (name == "q")
            raise FormulaError(
                f"{name}= must be a formula, such as '~ species', not {text!r:.60}.{known}"
            )
        source = FormulaSource.from_text(text)
        if source.tilde_position is not None and source.text[
            : source.tilde_position
        ].strip() not in ("", name):
            source.fail(
                f"Nothing stands left of the ~ in {name}=. Remove this.", 0, source.tilde_position
            )
        start = 0 if source.tilde_position is None else source.tilde_position + 1
        tokens, random = _extract_random_terms(source, tokenise(source, start, len(source.text)))
        if not random and len(tokens) == 1:
            source.fail("Terms must follow the ~. For none, write ~ 1.", start - 1)
        terms, intercept = expand_terms(source, tokens, False) if len(tokens) > 1 else ([], True)
        others, offsets = split_offsets(tuple(terms), env)
        if intercept and any(
            not offset.variable_names and offset.text != "0" for offset in offsets
        ):
            warn(f"In {name}=, a constant offset does nothing beside an intercept.{_KNOWN_Q_HINT}")
        return cls(source.text, others, offsets, intercept, random)

    @property
    def is_intercept_only(self) -> bool:
        """Whether it is just an intercept."""
        return self.intercept and not (self.terms or self.offsets or self.random_terms)

    def expressions(self) -> list[Expression]:
        """List every expression that will be evaluated."""
        parts = [*self.terms, self.offsets, *(term.expressions for term in self.random_terms)]
        return [written for part in parts for written in part]


def _extract_random_terms(
    source: FormulaSource, tokens: list[Token]
) -> tuple[list[Token], tuple[RandomTerm, ...]]:
    """Take each ``(terms | keys)`` out of the tokens, with its plus sign."""
    depths = list(accumulate(map(get_depth_change, tokens)))
    random: dict[str, RandomTerm] = {}
    taken: set[int] = set()
    for bar, token in enumerate(tokens):
        if token.text not in ("|", "||") or depths[bar] > 1:
            continue
        if depths[bar] == 0:
            source.fail("A random intercept stands in brackets, as in + (1 | site).", token.start)
        first = max((at + 1 for at in range(bar) if depths[at] == 0), default=0)
        if first and tokens[first - 1].kind == "name":  # an "or" within a call
            continue
        last = depths.index(0, bar)
        span = tokens[first].start, tokens[last].end
        before, after = tokens[first - 1].text if first else "+", tokens[last + 1].text or "+"
        if before != "+" or after not in ("+", "-") or bar in taken or first + 1 == bar:
            source.fail("A random term stands by itself. Add it as + (1 | site).", *span)
        for keys in _parse_grouping_factors(source, tokens[bar + 1 : last], span):
            for slope in _parse_random_slopes(source, tokens[first + 1 : bar], token.text, span):
                if (term := RandomTerm(keys, slope)).name in random:
                    source.fail("This random term is there twice. Remove one.", *span)
                random[term.name] = term
        taken |= {*range(max(first - 1, 0), last + 1)}
    kept = [token for at, token in enumerate(tokens) if at not in taken]
    return kept[bool(taken) and kept[0].text == "+" :], tuple(random.values())


def _append_end_token(tokens: list[Token]) -> list[Token]:
    return [*tokens, Token("end", "", tokens[-1].end, tokens[-1].end)]


def _parse_random_slopes(
    source: FormulaSource, tokens: list[Token], bar: str, span: tuple[int, int]
) -> list[Expression | None]:
    terms, intercept = expand_terms(source, _append_end_token(tokens), False)
    if any(len(term) > 1 for term in terms) or not (terms or intercept):
        source.fail("Write (1 | site) for an intercept, or (0 + year | site) for a slope.", *span)
    if len(terms) + intercept > 1 and bar == "|":
        source.fail(
            "A slope cannot be correlated with the intercept. Write || for independent ones, "
            "as in (1 + year || site).",
            *span,
        )
    return [*[None] * intercept, *(slope for (slope,) in terms)]


def _parse_grouping_factors(
    source: FormulaSource, tokens: list[Token], span: tuple[int, int]
) -> list[tuple[Expression, ...]]:
    texts = [token.text for token in tokens]
    if texts == ["."]:
        return [()]
    usage = "Write (1 | site), (1 | site:year), (1 | river/site), or (1 | .) for every group."
    plain = all(token.kind == "name" or token.text in (*":/()",) for token in tokens)
    if not (tokens and plain):
        source.fail(usage, *span)
    terms = [
        tuple(key.without_factor_call for key in t)
        for t in expand_terms(source, _append_end_token(tokens), False)[0]
    ]
    if not all(key.name for term in terms for key in term):
        source.fail(usage, *span)
    return terms
