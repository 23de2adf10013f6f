"""A cursor over the tokens of a formula or an expression, which can point at a mistake."""

import math
import re
from collections.abc import Iterator
from contextlib import contextmanager
from typing import NamedTuple, NoReturn

TRUTHS = {"TRUE": 1.0, "FALSE": 0.0}
MAX_LENGTH = 4000
MAX_NESTING = 12
_SHOWN = 30  # characters on either side of a mistake
_TOKEN = re.compile(
    r"\s*(?:(?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][+-]?[0-9]+)?)|(?P<name>[^\W\d][\w.]*)"
    r"|`(?P<quoted>[^`\x00-\x1f\x7f]{1,200})`"
    r"""|(?P<text>'[^'\x00-\x1f\x7f]{1,200}'|"[^"\x00-\x1f\x7f]{1,200}")"""
    r"|(?P<sign>\*\*|[<>=!]=|&&|\|\||%in%|[-+*/:^~(),|=<>&!])|(?P<end>\Z)|(?P<other>.))",
    re.DOTALL,
)
_SYNONYMS = {"**": "^", "&&": "&", "||": "|"}
_INSTEAD = {  # of the signs that R has, and these formulas lack
    ".": "list each column by its name",
    "$": "write the column's name alone",
    "[": "choose rows by the key where",
    "%": "there is no %% or %/%: make bands with cut(x, c(10, 20)) in [task.derived]",
}


class FormulaError(ValueError):
    """A mistake in a formula or an expression, whose message points at the place."""


class Token(NamedTuple):
    kind: str
    text: str
    start: int
    end: int


class Tokens:
    def __init__(self, text: str, what: str) -> None:
        if len(text) > MAX_LENGTH:
            raise FormulaError(f"the {what} is longer than the limit of {MAX_LENGTH:,} characters")
        self._text, self._what, self._at, self._depth = text, what, 0, 0
        self._tokens = [
            Token(
                kind,
                _SYNONYMS.get(found[kind], found[kind]) if kind == "sign" else found[kind],
                *found.span(kind),
            )
            for found in _TOKEN.finditer(text)
            if (kind := found.lastgroup)
        ]

    def _number(self, otherwise: str = "expected a number") -> float:
        if self._word in TRUTHS:
            return TRUTHS[self._advance().text]
        sign = -1 if self._take("-") else 1
        if self._next.kind != "number" or math.isinf(float(self._next.text)):
            self._fail(otherwise)
        return sign * float(self._advance().text)

    @property
    def _next(self) -> Token:
        return self._tokens[self._at]

    @property
    def _word(self) -> str:
        """Return the next token, unless backticks make that a column's name."""
        return self._ahead(1)[0]

    def _ahead(self, count: int) -> list[str]:
        return [
            token.text if token.kind != "quoted" else ""
            for token in self._tokens[self._at : self._at + count]
        ]

    def _advance(self) -> Token:
        self._at += 1
        return self._tokens[self._at - 1]

    def _take(self, *signs: str) -> str | None:
        return self._advance().text if self._next.kind == "sign" and self._next.text in signs else None

    def _expect(self, sign: str, otherwise: str = "") -> None:
        if not self._take(sign):
            self._fail(otherwise or f"expected {sign}")

    def _calls(self, function: str) -> bool:
        found = self._ahead(2) == [function, "("]
        if found:
            self._at += 2
        return found

    def _text_from(self, start: int) -> str:
        return "".join(token.text for token in self._tokens[start : self._at])

    @contextmanager
    def _nested(self) -> Iterator[None]:
        self._depth += 1
        if self._depth > MAX_NESTING:
            self._fail(f"this is nested deeper than the limit of {MAX_NESTING}")
        yield
        self._depth -= 1

    def _fail(self, reason: str, at: int | None = None) -> NoReturn:
        token = self._tokens[self._at if at is None else at]
        place, reason = token.start, _INSTEAD.get(token.text, reason) if token.kind == "other" else reason
        before, after = self._text[max(0, place - _SHOWN) : place], self._text[place : place + _SHOWN]
        shown = "".join(letter if letter.isprintable() else " " for letter in f"{before}>>>{after}")
        raise FormulaError(f"at character {place + 1} of the {self._what} ({shown}): {reason}")
