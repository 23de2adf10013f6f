"""Formulas in R's spelling. They are parsed into terms, and never evaluated as code."""

import math
import re
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple, NoReturn

from prftps.studies.formulas.terms import Expression, Operation, Term, Variable

MAX_LENGTH = 4000
MAX_NESTING = 12
_MAX_TERMS, _MAX_ORDER, _MAX_KNOTS = 500, 4, 20
_MAX_SIGNS = 200  # in one variable: more items than a questionnaire has, and few enough to recurse over
_MAX_PRODUCTS = 20_000  # of terms, in one formula: forty times the terms that may be left, and still quick
_MAX_POWER = 4  # higher ones only pick out the most extreme row
_TOO_MANY_TERMS = f"the limits are {_MAX_TERMS} terms, and {_MAX_ORDER} variables in one"
_SHOWN = 30  # characters on either side of a mistake
_TOKEN = re.compile(
    r"\s*(?:(?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][+-]?[0-9]+)?)|(?P<name>[^\W\d][\w.]*)"
    r"|`(?P<quoted>[^`\x00-\x1f\x7f]{1,200})`|(?P<sign>\*\*|[-+*/:^~(),|=])|(?P<end>\Z)|(?P<other>.))",
    re.DOTALL,
)
_INSTEAD = {
    "factor": "declare the column's levels in [task.levels]",
    "C": "declare the column's levels in [task.levels]",
    "offset": "use the key offset or exposure",
    "cluster": "use the key cluster",
    "cbind": "give the successes, and the key trials",
    "strata": "write + strata(COLUMN) as a term of its own",
    "poly": "write x + I(x^2)",
}


class FormulaError(ValueError):
    """It points at the place."""


@dataclass(frozen=True)
class Formula:
    outcome: Variable  # or under Surv, the event
    time: str | None
    terms: list[Term]  # by their order, so that any intercept is first
    group: str | None  # of a random intercept
    entry: str | None = None  # under Surv(start, stop, event), the start
    strata: tuple[str, ...] = ()


class _Token(NamedTuple):
    kind: str
    text: str
    start: int
    end: int


def parse(text: str) -> Formula:
    if len(text) > MAX_LENGTH:
        raise FormulaError(f"the formula is longer than the limit of {MAX_LENGTH:,} characters")
    return _Parser(text).formula()


class _Parser:
    def __init__(self, text: str) -> None:
        self._text, self._at, self._depth = text, 0, 0
        self._signs = self._products = 0
        self._group: str | None = None
        self._strata: list[str] = []
        self._tokens = [
            _Token(kind, found[kind].replace("**", "^") if kind == "sign" else found[kind], *found.span(kind))
            for found in _TOKEN.finditer(text)
            if (kind := found.lastgroup)
        ]

    def formula(self) -> Formula:
        entry = time = None
        if self._calls("Surv"):
            time = self._column()
            self._expect(",")
            outcome = Variable.of(self._column())
            if self._take(","):
                entry, time, outcome = time, outcome.name, Variable.of(self._column())
            self._expect(")")
        else:
            outcome = self._variable()
        self._expect("~")
        terms = self._sum([()])
        if self._next.kind != "end":
            self._fail("expected +, -, * or :")
        return Formula(
            outcome, time, sorted(terms, key=len), self._group, entry, tuple(dict.fromkeys(self._strata))
        )

    # Terms, from the loosest sign to the tightest.

    def _sum(self, terms: list[Term]) -> list[Term]:
        kept, sign = {frozenset(term): term for term in terms}, self._take("+", "-") or "+"
        while sign:
            if self._next.kind == "number" and self._next.text in ("0", "1") and not self._depth:
                found: list[Term] = [()]
                sign = "+" if (sign == "+") == (self._advance().text == "1") else "-"
            elif self._ahead(3) == ["(", "1", "|"] and sign == "+" and not self._depth:
                found = self._random_intercept()
            elif sign == "+" and not self._depth and self._calls("strata"):
                found = self._stratified()
            else:
                found = self._product()
            for term in found:
                if sign == "+":
                    kept.setdefault(frozenset(term), term)
                else:
                    kept.pop(frozenset(term), None)
            if len(kept) > _MAX_TERMS:
                self._fail(_TOO_MANY_TERMS)
            sign = self._take("+", "-") or ""
        return list(kept.values())

    def _random_intercept(self) -> list[Term]:
        if self._group:
            self._fail("a model can have only one random intercept")
        self._at += 3
        self._group = self._column()
        self._expect(")")
        return []

    def _stratified(self) -> list[Term]:
        self._strata.append(self._column())
        while self._take(","):
            self._strata.append(self._column())
        self._expect(")")
        return []

    def _product(self) -> list[Term]:
        terms = self._interaction()
        while self._take("*"):
            others = self._interaction()
            terms = self._distinct(terms + others + self._crossed(terms, others))
        return terms

    def _interaction(self) -> list[Term]:
        terms = self._atom()
        while self._take(":"):
            terms = self._crossed(terms, self._atom())
        return terms

    def _atom(self) -> list[Term]:
        if not self._take("("):
            return [(self._variable(),)]
        with self._nested():
            terms = base = self._sum([])
        if self._next.text == "|":
            self._fail("only random intercepts are fitted: write + (1 | COLUMN)")
        self._expect(")")
        if self._take("^"):
            if self._next.text not in ("2", "3", "4") or len(base) < 2:
                self._fail("(a + b)^2 gives interactions, up to the order 4; for a power, write I((x + 1)^2)")
            for _ in range(int(self._advance().text) - 1):
                terms = self._distinct(terms + self._crossed(terms, base))
        return terms

    def _crossed(self, left: list[Term], right: list[Term]) -> list[Term]:
        if len(left) * len(right) > 10 * _MAX_TERMS:
            self._fail(f"this makes more than the limit of {_MAX_TERMS} terms")
        self._products += len(left) * len(right)
        if self._products > _MAX_PRODUCTS:
            self._fail(f"this multiplies out to over {_MAX_PRODUCTS:,} products: write each interaction once")
        return self._distinct([tuple(dict.fromkeys(one + other)) for one in left for other in right])

    def _distinct(self, terms: list[Term]) -> list[Term]:
        found: dict[frozenset[Variable], Term] = {}
        for term in terms:
            found.setdefault(frozenset(term), term)
        if len(found) > _MAX_TERMS or max(map(len, found), default=0) > _MAX_ORDER:
            self._fail(_TOO_MANY_TERMS)
        return list(found.values())

    # Variables.

    def _variable(self) -> Variable:
        start, self._signs = self._at, 0
        if self._calls("ns"):
            return self._spline()
        if self._next.kind not in ("name", "quoted"):
            self._fail("expected a column's name; one with spaces or signs goes in `backticks`")
        variable = Variable("", expression := self._power())
        if not variable.columns:
            self._fail("this term uses no column", start)
        return Variable(self._spelt(start), expression)

    def _spline(self) -> Variable:
        start = self._at
        expression, knots = self._arithmetic(), []
        name = f"ns({self._spelt(start)})"
        while self._take(","):
            if self._ahead(2) in (["knots", "="], ["Boundary.knots", "="]):
                self._at += 2
            elif self._next.kind == "name" and self._next.text != "c":
                self._fail("knots cannot come from the data: write ns(x, knots = c(30, 50, 70))")
            listed = self._calls("c")
            knots.append(self._number())
            while listed and self._take(","):
                knots.append(self._number())
            if listed:
                self._expect(")")
        spline = Variable(name, expression, tuple(sorted(knots)))
        if not (3 <= len(knots) <= _MAX_KNOTS and spline.columns) or any(
            a == b for a, b in pairwise(spline.knots)
        ):
            self._fail(
                f"a spline needs a column, and 3 to {_MAX_KNOTS} different knots, the boundary ones included"
            )
        self._expect(")")
        return spline

    # Arithmetic, within a function's brackets.

    def _arithmetic(self, signs: tuple[str, ...] = ("+", "-")) -> Expression:
        def operand() -> Expression:
            return self._arithmetic(("*", "/")) if "+" in signs else self._power()

        found = operand()
        while sign := self._take(*signs):
            self._signs += 1
            if self._signs > _MAX_SIGNS:
                self._fail(f"this is too long: one variable may have {_MAX_SIGNS} signs")
            found = Operation(sign, (found, operand()))
        return found

    def _power(self) -> Expression:
        if self._take("-"):
            with self._nested():
                return Operation("-", (0.0, self._power()))
        base = self._primary()
        if not self._take("^"):
            return base
        start, bracketed = self._at, self._take("(")
        if abs(exponent := self._number()) > _MAX_POWER or exponent == 0:
            self._fail(f"a power lies from -{_MAX_POWER} to {_MAX_POWER}, and is not 0", start)
        if bracketed:
            self._expect(")")
        return Operation("^", (base, exponent))

    def _primary(self) -> Expression:
        if self._next.kind == "number":
            return self._number()
        function = next((name for name in ("log", "sqrt", "I") if self._calls(name)), None)
        if not (function or self._take("(")):
            return self._column()
        with self._nested():
            inner = self._arithmetic()
        self._expect(")")
        return Operation(function, (inner,)) if function in ("log", "sqrt") else inner

    # Tokens.

    def _column(self) -> str:
        token = self._next
        if token.kind not in ("name", "quoted"):
            self._fail("expected a column's name")
        if token.kind == "name" and self._ahead(2)[1:] == ["("]:
            self._fail(
                _INSTEAD.get(token.text, "the only functions are log, sqrt, I and ns, and Surv before the ~")
            )
        return self._advance().text

    def _number(self) -> float:
        sign = -1 if self._take("-") else 1
        if self._next.kind != "number" or math.isinf(float(self._next.text)):
            self._fail("expected a number")
        return sign * float(self._advance().text)

    @property
    def _next(self) -> _Token:
        return self._tokens[self._at]

    def _ahead(self, count: int) -> list[str]:
        return [
            token.text if token.kind != "quoted" else ""
            for token in self._tokens[self._at : self._at + count]
        ]

    def _advance(self) -> _Token:
        self._at += 1
        return self._tokens[self._at - 1]

    def _take(self, *signs: str) -> str | None:
        return self._advance().text if self._next.kind == "sign" and self._next.text in signs else None

    def _expect(self, sign: str) -> None:
        if not self._take(sign):
            self._fail(f"expected {sign}")

    def _calls(self, function: str) -> bool:
        found = self._ahead(2) == [function, "("]
        self._at += 2 * found
        return found

    def _spelt(self, start: int) -> str:
        return "".join(token.text for token in self._tokens[start : self._at])

    @contextmanager
    def _nested(self) -> Iterator[None]:
        self._depth += 1
        if self._depth > MAX_NESTING:
            self._fail(f"this is nested deeper than the limit of {MAX_NESTING}")
        yield
        self._depth -= 1

    def _fail(self, reason: str, at: int | None = None) -> NoReturn:
        place = self._tokens[self._at if at is None else at].start
        before, after = self._text[max(0, place - _SHOWN) : place], self._text[place : place + _SHOWN]
        shown = "".join(letter if letter.isprintable() else " " for letter in f"{before}>>>{after}")
        raise FormulaError(f"at character {place + 1} of the formula ({shown}): {reason}")
