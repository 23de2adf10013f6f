"""Arithmetic and conditions on columns, in R's spelling. They are parsed, and never evaluated as code."""

import datetime
import math
import re
from collections.abc import Callable
from itertools import pairwise
from typing import TypeVar

from prftps.schema import Levels, spelling
from prftps_studies.formulas.terms import COMPARISONS, Expression, Operation
from prftps_studies.formulas.tokens import TRUTHS, Tokens
from prftps_studies.tables.numbers import value_of

T = TypeVar("T")

_MAX_SIGNS = 200  # in one variable: more items than a questionnaire has, and few enough to recurse over
_MAX_POWER = 4  # higher ones only pick out the most extreme row
_MAX_LISTED = 100
_OF_ONE = "log", "log10", "exp", "sqrt", "abs", "is.na", "I"
_FUNCTIONS = f"the only functions are {', '.join(_OF_ONE)}, ifelse, cut, days and ns, and Surv before the ~"
_POWERS = "a power is a plain number, such as 0.5: for any other, write exp(POWER * log(x))"
_MISSING = "NA", "NA_real_", "NA_integer_", "NA_character_", "NA_complex_", "NA_Date_", "NaN"
_YEAR, _MONTH_OR_DAY = r"(?:1[89]|20)\d\d", r"(?:0?[1-9]|[12]\d|3[01])"
_UNQUOTED_DATE = re.compile(
    rf"(?:{_YEAR} *([-/.]) *{_MONTH_OR_DAY} *\1 *{_MONTH_OR_DAY}"
    rf"|{_MONTH_OR_DAY} *([-/.]) *{_MONTH_OR_DAY} *\2 *{_YEAR})(?![\d.])"
)
_DATES = "write a date in quotes, as '2020-01-31'"
_INSTEAD = {
    name: remedy
    for names, remedy in {
        "factor as.factor C relevel ordered": (
            "leave it out, and declare the column's levels in [task.levels] (with the reference level first)"
        ),
        "as.numeric as.integer as.logical": "leave it out: a condition already counts as 0 or 1",
        "offset": "use the key offset or exposure",
        "cluster": "use the key cluster",
        "cbind": "give the successes, and the key trials",
        "strata": "write + strata(COLUMN) as a term of its own",
        "poly": "write x + I(x^2)",
        "bs rcs pspline s": "write ns(x, knots = c(30, 50, 70))",
        "scale mean sd median quantile min max": "nothing can come from a site's own rows: write the numbers",
        "log2": "write I(log(x) / log(2))",
        "log1p": "write log(x + 1)",
        "pmin pmax": "write ifelse(x < 5, x, 5), or with >",
        "if_else case_when if recode switch": "write ifelse(CONDITION, A, B), one inside another if need be",
        "between": "write x >= 1 & x <= 5",
        "difftime as.Date ymd": (
            "write days(EARLIER, LATER), or compare a date with text such as '2020-01-31'"
        ),
        "floor ceiling round trunc": "make bands with cut(x, c(10, 20)) in [task.derived]",
        "cut": "cut() must be the whole of a definition in [task.derived]: define it there, and use its name",
    }.items()
    for name in names.split()
}


def band_names(breaks: list[float], right: bool) -> list[str]:
    """Name the bands of a cut() with no labels, as R does."""
    ends = ["-Inf", *(f"{each:.12g}" for each in breaks), "Inf"]
    return [f"({a},{b}]" if right else f"[{a},{b})" for a, b in pairwise(ends)]


def _day_of(quoted: str) -> Operation | None:
    try:
        days = (datetime.date.fromisoformat(quoted[1:-1]) - datetime.date(1970, 1, 1)).days
    except ValueError:
        return None
    return Operation("day", (float(days),))


class Expressions(Tokens):
    """Parses an expression by recursive descent, from the loosest sign to the tightest."""

    def __init__(self, text: str, levels: Levels, what: str = "expression") -> None:
        super().__init__(text, what)
        self._levels, self._signs = levels, 0

    def definition(self) -> tuple[Expression, list[str]]:
        """Parse the whole text, and return it with any levels, whose positions are then its values."""
        labels: list[str] = []
        if self._calls("cut"):
            found = self._cut(labels)
        elif self._chooses_labels() and self._calls("ifelse"):
            found = self._ifelse(labels)
        else:
            found = self._either()
        if self._next.kind != "end":
            self._fail(
                "write == to compare" if self._next.text == "=" else "expected an operator, or the end"
            )
        return found, labels

    def _chooses_labels(self) -> bool:
        """Return whether ifelse() has text branches. Beside a branch that is no text, a date is a date."""
        calls: list[str] = []  # whose brackets are open
        branches = []
        for before, token in pairwise(self._tokens):
            if before.text == "," and calls[-1:] == ["ifelse"] and token.text not in ("ifelse", *_MISSING):
                branches.append(token)
            if token.kind == "sign" and token.text in "()":
                calls = [*calls, before.text] if token.text == "(" else calls[:-1]
        texts = [token.text for token in branches if token.kind == "text"]
        return bool(texts) and (len(texts) == len(branches) or not all(map(_day_of, texts)))

    def _either(self) -> Expression:
        return self._chain(self._both, {"|": "|", "or": "|"})

    def _both(self) -> Expression:
        return self._chain(self._negation, {"&": "&", "and": "&"})

    def _negation(self) -> Expression:
        following = self._tokens[min(self._at + 1, len(self._tokens) - 1)]
        is_not = self._word == "not" and (following.kind in ("name", "quoted") or following.text == "(")
        if not (is_not or self._word == "!"):
            return self._comparison()
        self._advance()
        with self._nested():
            return Operation("!", (self._negation(),))

    def _comparison(self) -> Expression:
        start, left = self._at, self._arithmetic()
        if self._take("%in%"):
            values = self._listed(lambda: self._comparable(left, "=="))
            return Operation("among", (left, *(value for each in values for value in each)))
        if not (sign := self._take(*COMPARISONS)):
            return left
        if self._word in _MISSING:
            self._fail("write is.na(COLUMN), or !is.na(COLUMN)")
        if isinstance(left, str) and left in self._levels:
            found = Operation("among", (left, *self._comparable(left, sign)))
        elif self._next.kind == "text":
            if not _day_of(self._next.text):
                if not isinstance(left, str):
                    self._fail(f"only a column can be compared with text, or {_DATES}", start)
                self._fail(f"to compare {left} with text, declare its levels in [task.levels], or {_DATES}")
            found = Operation(sign, (Operation("date", (left,)), self._arithmetic()))
        else:
            found = Operation(sign, (left, self._arithmetic()))
        if self._next.kind == "sign" and self._next.text in COMPARISONS:
            self._fail("join two comparisons with &, as in x > 1 & x < 5")
        return found

    def _comparable(self, left: Expression, sign: str) -> list[float]:
        """Parse a constant, and return the positions of the levels that compare so with it, or its value."""
        levels = self._levels.get(left, ()) if isinstance(left, str) else ()
        start, is_text = self._at, self._next.kind == "text"
        if not levels:
            return [
                self._number(
                    "declare this column's levels in [task.levels]" if is_text else "expected a number"
                )
            ]
        keys: list[float | None] = list(range(len(levels)))
        if is_text:
            names, text = list(map(spelling, levels)), spelling(self._advance().text[1:-1])
            value = names.index(text) if text in names else math.nan
        else:
            keys, value = list(map(value_of, levels)), self._number()
        is_by_size = sign not in ("==", "!=") and not is_text  # so any number will do, if all levels are such
        can_compare = None not in keys if is_by_size else value in keys
        if not can_compare:
            self._fail(f"the levels of {left} are {', '.join(map(repr, levels))}", start)
        return [float(at) for at, key in enumerate(keys) if COMPARISONS[sign](key, value)]

    def _arithmetic(self) -> Expression:
        return self._chain(lambda: self._chain(self._power, {"*": "*", "/": "/"}), {"+": "+", "-": "-"})

    def _chain(self, operand: Callable[[], Expression], signs: dict[str, str]) -> Expression:
        found = operand()
        while sign := signs.get(self._word):
            self._signs += 1
            if self._signs > _MAX_SIGNS:
                self._fail(f"this is too long: one variable may have {_MAX_SIGNS} operators")
            self._advance()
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
        if abs(exponent := self._number(_POWERS)) > _MAX_POWER or exponent == 0:
            self._fail(f"a power lies from -{_MAX_POWER} to {_MAX_POWER}, and is not 0", start)
        if bracketed:
            self._expect(")", _POWERS)
        return Operation("^", (base, exponent))

    def _primary(self) -> Expression:
        # Anywhere else, TRUE is a column's name, as it is in stored jobs.
        is_truth = self._word in TRUTHS and self._tokens[self._at - 1].text in ("==", "!=", ",")
        is_factor = self._tokens[self._at - 1].text in ("*", "/")  # as in x / 2000 / 12 / 30
        if not is_factor and _UNQUOTED_DATE.match(self._text, self._next.start):
            self._fail(f"this would be arithmetic: {_DATES}")
        if self._next.kind == "number" or is_truth:
            return self._number()
        if self._next.kind == "text":
            if day := _day_of(self._next.text):
                self._advance()
                return day
            self._fail("text goes on the right of a comparison, or in every branch of a derived ifelse()")
        if self._calls("ifelse"):
            return self._ifelse(None)
        if self._calls("days"):
            earlier = self._date()
            self._expect(",")
            later = self._date()
            self._expect(")")
            return Operation("-", (later, earlier))
        function = next((name for name in _OF_ONE if self._calls(name)), "")
        if not (function or self._take("(")):
            return self._column()
        with self._nested():
            inner = self._either()
        if function == "log" and self._word == ",":
            self._fail("for another base, write I(log(x) / log(2))")
        self._expect(")")
        return inner if function in ("", "I") else Operation(function, (inner,))

    def _ifelse(self, labels: list[str] | None) -> Expression:
        """Parse the arguments of ifelse(). With `labels`, its branches are text, which it adds to those."""

        def branch() -> Expression:
            self._expect(",")
            if self._word in _MISSING and self._ahead(2)[1] in (",", ")"):
                self._advance()
                return Operation("NA", ())
            if labels is None:
                return self._either()
            if self._calls("ifelse"):
                return self._ifelse(labels)
            label = self._label()
            if label not in labels:
                labels.append(label)
            return float(labels.index(label))

        with self._nested():
            operands = self._either(), branch(), branch()
        self._expect(")")
        return Operation("ifelse", operands)

    def _cut(self, labels: list[str]) -> Expression:
        """Parse the arguments of cut(). Every value falls in a band: the outer ones have no end."""
        values, breaks, right = self._arithmetic(), [], True
        while self._take(","):
            key = self._advance().text if self._ahead(2)[1:] == ["="] else "breaks"
            self._take("=")
            if key == "breaks" and self._word == "c":
                breaks = [each for each in self._listed(self._break) if math.isfinite(each)]
            elif key == "labels":
                labels += self._listed(self._label)
            elif key == "right" and self._word in TRUTHS:
                right = bool(self._number())
            else:
                self._fail(
                    "write cut(x, c(50, 70)), with right = FALSE or labels = c('a', 'b', 'c') if need be"
                )
        if not breaks or any(a >= b for a, b in pairwise(breaks)) or len(labels) not in (0, len(breaks) + 1):
            self._fail("cut() needs rising breaks between its bands, and one label more than breaks, or none")
        self._expect(")")
        if not labels:
            labels += band_names(breaks, right)
        return Operation("cut" if right else "cut before", (values, *breaks))

    def _break(self) -> float:
        if self._next.kind == "text" or _UNQUOTED_DATE.match(self._text, self._next.start):
            self._fail("breaks are numbers: for dates, write cut(days('2020-01-31', x), c(0, 365))")
        if self._word != "Inf" and self._ahead(2) != ["-", "Inf"]:
            return self._number()
        self._take("-")
        self._advance()
        return math.inf

    def _label(self) -> str:
        if self._next.kind != "text":
            self._fail("expected text in quotes")
        return self._advance().text[1:-1].strip()

    def _date(self) -> Expression:
        if self._next.kind == "text" and not _day_of(self._next.text):
            self._fail("write a date as '2020-01-31'")
        with self._nested():
            return Operation("date", (self._arithmetic(),))

    def _listed(self, item: Callable[[], T]) -> list[T]:
        if not self._calls("c"):
            self._fail("expected c(A, B)")
        items = [item()]
        while self._take(","):
            items.append(item())
        if len(items) > _MAX_LISTED:
            self._fail(f"a list may have {_MAX_LISTED} items")
        self._expect(")")
        return items

    def _column(self) -> str:
        token = self._next
        if token.kind not in ("name", "quoted"):
            self._fail("expected a column's name")
        if token.kind == "name" and self._ahead(2)[1:] == ["("]:
            self._fail(_INSTEAD.get(token.text, _FUNCTIONS))
        return self._advance().text
