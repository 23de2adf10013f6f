"""Formulas in R's spelling. They are parsed into terms, and never evaluated as code."""

from dataclasses import dataclass

from prftps.schema import Levels
from prftps_studies.formulas.expressions import Expressions
from prftps_studies.formulas.terms import Term, Variable

_MAX_TERMS, _MAX_ORDER, _MAX_KNOTS = 500, 4, 20
_MAX_PRODUCTS = 20_000  # of terms, in one formula: forty times the terms that may be left, and still quick
_MAX_CROSSED = 10 * _MAX_TERMS  # at once, before those that repeat are removed
_TOO_MANY_TERMS = f"the limits are {_MAX_TERMS} terms, and {_MAX_ORDER} variables in one"
_SURV = (
    "Surv() takes only columns' names: define the event or the time in [task.derived], "
    'as dead = "status == 2" or years = "t / 365.25"'
)
_GROUPS = "only a column's name goes here: define the groups in [task.derived]"


@dataclass(frozen=True)
class Formula:
    outcome: Variable  # or under Surv, the event
    time: str | None
    terms: list[Term]  # by their order, so that any intercept is first
    group: str | None  # of a random intercept
    entry: str | None = None  # under Surv(start, stop, event), the start
    strata: tuple[str, ...] = ()


def parse(text: str, levels: Levels | None = None) -> Formula:
    return _Parser(text, levels or {}).formula()


class _Parser(Expressions):
    def __init__(self, text: str, levels: Levels) -> None:
        super().__init__(text, levels, "formula")
        self._products = 0
        self._group: str | None = None
        self._strata: list[str] = []

    def formula(self) -> Formula:
        entry = time = None
        if self._calls("Surv"):
            time = self._argument(_SURV)
            self._expect(",", "write Surv(time, event)")
            outcome = Variable.of(self._argument(_SURV))
            if self._take(","):
                entry, time, outcome = time, outcome.name, Variable.of(self._argument(_SURV))
            self._expect(")", "write Surv(time, event), or Surv(start, stop, event)")
        else:
            outcome = self._variable()
            if isinstance(outcome.expression, str) and not outcome.knots:
                outcome = Variable.of(outcome.expression)  # I(y) is the column y
        self._expect("~")
        terms = self._sum([()])
        if self._next.kind != "end":
            self._fail("expected +, -, * or :. A comparison goes inside I()")
        strata = tuple(dict.fromkeys(self._strata))
        return Formula(outcome, time, sorted(terms, key=len), self._group, entry, strata)

    def _argument(self, otherwise: str) -> str:
        """Parse a column's name, where nothing can be computed."""
        following = self._ahead(2)[1:]
        if following == ["="]:
            self._fail("give the columns in order, with no NAME = before them")
        if self._next.kind not in ("name", "quoted") or following not in ([","], [")"], [""]):
            self._fail(otherwise)
        return self._column()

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
        self._group = self._argument(_GROUPS)
        self._expect(")")
        return []

    def _stratified(self) -> list[Term]:
        self._strata.append(self._argument(_GROUPS))
        while self._take(","):
            self._strata.append(self._argument(_GROUPS))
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
        if len(left) * len(right) > _MAX_CROSSED:
            self._fail(_TOO_MANY_TERMS)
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
            self._fail("expected a column's name; one with spaces or symbols goes in `backticks`")
        expression = self._power()
        variable = Variable(self._text_from(start), expression)
        if not variable.columns:
            self._fail("this term uses no column", start)
        return Variable.of(str(expression)) if variable.levels_in(self._levels) else variable

    def _spline(self) -> Variable:
        start = self._at
        expression, knots = self._arithmetic(), []
        name = f"ns({self._text_from(start)})"
        while self._take(","):
            if self._ahead(2) in (["knots", "="], ["Boundary.knots", "="]):
                self._at += 2
            elif self._next.kind == "name" and self._next.text != "c":
                self._fail("knots cannot come from the data: write ns(x, knots = c(30, 50, 70))")
            knots += self._listed(self._number) if self._word == "c" else [self._number()]
        spline = Variable(name, expression, tuple(sorted(knots)))
        if not (3 <= len(set(knots)) == len(knots) <= _MAX_KNOTS and spline.columns):
            self._fail(
                f"a spline needs a column, and 3 to {_MAX_KNOTS} different knots, the boundary ones included"
            )
        self._expect(")")
        return spline
