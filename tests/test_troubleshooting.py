"""docs/troubleshooting.md quotes every status, warning and failed check, and nothing stale."""

import ast
import re

import pytest

from depletion_formula._core.estimate import Status
from tests.support import ROOT

PAGE = (ROOT / "docs" / "troubleshooting.md").read_text(encoding="utf-8")
QUOTED = {q for cell in re.findall(r"(?m)^\|(.*?) \| ", PAGE) for q in re.findall("`(.+?)`", cell)}
FRAGMENTS = QUOTED - set(Status.__members__)


class Source:
    def __init__(self, texts):
        self.calls, self.functions, self.bindings, self.literals = {}, {}, {}, []
        for file, text in texts.items():
            self.index(ast.parse(text), file, ())

    def index(self, node, file, scopes):
        node.file, node.scopes = file, scopes
        match node:
            case ast.Expr(ast.Constant()):  # a docstring must not keep a fragment alive
                return
            case ast.Constant(str(text)):
                self.literals.append(text)
            # Methods share names too often to be followed, but warnings.warn must not slip by.
            case ast.Call(ast.Name(name) | ast.Attribute(attr="warn" as name)):
                self.calls.setdefault(name, []).append(node)
            case ast.Assign([to], value) | ast.AnnAssign(to, _, value) | ast.For(to, value):
                for at, name in enumerate(to.elts) if isinstance(to, ast.Tuple) else [(None, to)]:
                    key = scopes[0], getattr(name, "id", None)
                    self.bindings.setdefault(key, []).append((value or name, at))
            case ast.FunctionDef() | ast.Module():
                self.functions[getattr(node, "name", None)], scopes = node, (node, *scopes)
        for child in ast.iter_child_nodes(node):
            self.index(child, file, scopes)

    def meanings(self, name, scopes, depth):
        """Give what is assigned to a name or, in a wrapper, what each caller passes for it."""
        for scope in scopes:
            found = [
                form.elts[at] if at is not None and isinstance(form, ast.Tuple) else form
                for value, at in self.bindings.get((scope, name), ())
                for form in self.forms(value, depth)
            ]
            names = [a.arg for a in scope.args.args] if scope.scopes else []
            for call in self.calls.get(scope.name, ()) if name in names else ():
                given = {k.arg: k.value for k in call.keywords}
                found.append((dict(zip(names, call.args, strict=False)) | given).get(name, call))
            if found:
                return found
        return []

    def forms(self, node, depth=0):
        """Give every expression that one may stand for, or itself if it cannot be followed."""
        found, depth = [], depth + 1
        match node if depth < 7 else None:  # a name may be defined by itself
            case ast.Name(name):
                found = self.meanings(name, node.scopes, depth)
            case ast.Call(ast.Name("advise")):  # a cure is no use in a search for the finding
                found = self.meanings("finding", [self.functions["advise"]], depth)
            case ast.IfExp(_, one, other):
                found = [one, other]
            case ast.Subscript(table) | ast.Call(ast.Attribute(table, "items")):
                for form in self.forms(table, depth):
                    if not isinstance(form, ast.Dict):
                        return [node]
                    pairs = map(ast.Tuple, zip(form.keys, form.values, strict=True))
                    found += form.values if isinstance(node, ast.Subscript) else pairs
        return [form for each in found for form in self.forms(each, depth)] or [node]

    def gaps(self, node, fragments, depth=0):
        """Give the pieces of each form of a message in which no fragment occurs."""
        for form in self.forms(node):
            match form if depth < 4 else None:
                case ast.Constant(str(text)) if any(fragment in text for fragment in fragments):
                    continue
                case ast.JoinedStr(values):
                    parts = [v.value if isinstance(v, ast.FormattedValue) else v for v in values]
                case ast.BinOp(left, ast.Add(), right):
                    parts = [left, right]
                case ast.Call(ast.Attribute(text, "replace" | "format"), arguments):
                    parts = [text, *arguments]
                case _:
                    parts = []
            each = [list(self.gaps(part, fragments, depth + 1)) for part in parts] or [[form]]
            yield from (piece for pieces in each if all(each) for piece in pieces)

    def undocumented(self, fragments):
        for call in self.calls["warn"] + self.calls.get("advise", []):
            message = call if call in self.calls.get("advise", []) else call.args[0]
            gaps = list(self.gaps(message, fragments))
            worded = [g for g in gaps if isinstance(g, ast.Constant) and len(str(g.value)) > 11]
            for node in worded or [call] * bool(gaps):
                yield f"{node.file}:{node.lineno}", ast.unparse(node)


@pytest.fixture(scope="module")
def source():
    paths = sorted((ROOT / "depletion_formula").rglob("*.py"))
    return Source({path.relative_to(ROOT): path.read_text(encoding="utf-8") for path in paths})


def test_every_warning_and_finding_is_quoted(source):
    found = sorted(set(source.undocumented(FRAGMENTS)))
    # Just two calls have no words, as they repeat another warning. A third would fail here.
    relays = ["warn(f'In {title}: {warning.message}')", "warn(self._unheard.pop())"]
    assert [text for _, text in found] == relays, "\n".join(map(": ".join, found))


def test_every_status_is_quoted_and_nothing_stale(source):
    assert not set(Status.__members__) - QUOTED
    text = "\n".join(source.literals)
    assert not [fragment for fragment in FRAGMENTS if fragment not in text]
    # A word or two would pass for any new warning.
    assert not [fragment for fragment in FRAGMENTS if len(fragment.split()) < 3]


@pytest.mark.parametrize(
    "code",
    [
        "warn(f'In {site}, the nets were torn.')",
        "def say(text): warn('Note: ' + text)\nsay('a known fault'); say('the nets were torn')",
        "T = {1: 'a known fault', 2: 'the nets were torn'}\nfor k, v in T.items(): warn(v)",
        "T = {1: ('the nets were torn', 'a known fault')}\ndef advise(k): finding, cure = T[k]\n"
        "warn(advise(1))",
        "warn(text_on('torn'))",
    ],
)
def test_an_undocumented_warning_is_caught(code):
    [(place, text)] = set(Source({"new.py": code}).undocumented({"a known fault"}))
    assert place.startswith("new.py:")
    assert "torn" in text
