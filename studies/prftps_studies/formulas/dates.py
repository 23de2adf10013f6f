"""Which of a study's columns are dates, inferred from how its expressions use them."""

from collections import defaultdict
from typing import NamedTuple

from prftps_studies.formulas.terms import COMPARISONS, Expression, Operation, columns_in

NUMBER, DATE = "a number", "a date"
_EITHER = frozenset([NUMBER, DATE])
# The types that a result and its operands can have. Any other operation takes numbers, and gives one.
_SIGNATURES: dict[str, list[tuple[str, ...]]] = {
    "+": [(NUMBER, NUMBER, NUMBER), (DATE, DATE, NUMBER), (DATE, NUMBER, DATE)],
    "-": [(NUMBER, NUMBER, NUMBER), (DATE, DATE, NUMBER), (NUMBER, DATE, DATE)],
    "ifelse": [(NUMBER, NUMBER, NUMBER, NUMBER), (DATE, NUMBER, DATE, DATE)],
    "is.na": [(NUMBER, NUMBER), (NUMBER, DATE)],
    "NA": [(NUMBER,), (DATE,)],
    "date": [(DATE, DATE)],
    "day": [(DATE, NUMBER)],
    **{sign: [(NUMBER, NUMBER, NUMBER), (NUMBER, DATE, DATE)] for sign in COMPARISONS},
}
_REMEDY = (
    "Write a date in quotes, as '2020-01-31'. For a number, count days: days(EARLIER, LATER), "
    "or days('2020-01-31', LATER)"
)
_MOST_NAMED = 3  # columns in one message

_Node = str | int  # a column, or a numbered part of an expression


class _Rule(NamedTuple):
    nodes: tuple[_Node, ...]
    signatures: list[tuple[str, ...]]
    text: str
    columns: list[str]  # of that text


class Types:
    """Infers each column's type. Each use narrows the possible ones, so their order does not matter."""

    def __init__(self) -> None:
        self._possible: dict[_Node, frozenset[str]] = {}
        self._rules: dict[_Node, list[_Rule]] = defaultdict(list)
        self._shown_by: dict[_Node, str] = {}
        self._defined: set[str] = set()

    def is_date(self, name: str) -> bool:
        return self._possible.get(name, _EITHER) == frozenset([DATE])

    def add(self, text: str, expression: Expression, name: str = "", is_number: bool = False) -> None:
        """Take one use, or the definition of `name`. Raise ValueError if it contradicts the others."""
        rules: list[_Rule] = []
        columns = columns_in(expression)

        def require(nodes: tuple[_Node, ...], signatures: list[tuple[str, ...]]) -> None:
            rules.append(_Rule(nodes, signatures, text, columns))
            for node in nodes:
                self._possible.setdefault(node, _EITHER)
                self._rules[node].append(rules[-1])

        def node_of(part: Expression) -> _Node:
            if isinstance(part, str):
                return part
            sign, operands = part if isinstance(part, Operation) else ("", ())
            inner = tuple(map(node_of, operands))
            nodes = len(self._possible), *inner
            require(nodes, _SIGNATURES.get(sign) or [(NUMBER,) * len(nodes)])
            return nodes[0]

        whole = node_of(expression)
        if name:
            self._defined.add(name)
            require((name, whole), [(NUMBER, NUMBER), (DATE, DATE)])
        if is_number:
            require((whole,), [(NUMBER,)])
        self._narrow(rules[::-1])

    def settle(self) -> None:
        """Make a number of each column that nothing shows to be a date, once all uses are in."""
        open_ = [
            node
            for node, types in self._possible.items()
            if isinstance(node, str) and types == _EITHER and node not in self._defined
        ]
        self._possible |= dict.fromkeys(open_, frozenset([NUMBER]))
        self._shown_by |= dict.fromkeys(open_, "unless days() is given it")
        self._narrow([rule for node in open_ for rule in self._rules[node]])

    def _narrow(self, pending: list[_Rule]) -> None:
        while pending:
            rule = pending.pop()
            fitting = [
                signature
                for signature in rule.signatures
                if all(each in self._possible[node] for node, each in zip(rule.nodes, signature, strict=True))
            ]
            if not fitting:
                raise ValueError(self._contradiction(rule))
            for node, types in zip(rule.nodes, map(frozenset, zip(*fitting, strict=True)), strict=True):
                if types < self._possible[node]:
                    self._possible[node], self._shown_by[node] = types, f"by {rule.text!r}"
                    pending += self._rules[node]

    def _contradiction(self, rule: _Rule) -> str:
        known = [name for name in rule.columns if name in self._shown_by]
        known.sort(key=lambda name: self._shown_by[name] == f"by {rule.text!r}")
        reasons = [f"{name} is {min(self._possible[name])}, {self._shown_by[name]}" for name in known]
        return ". ".join(
            filter(
                None, [f"{rule.text!r} mixes dates and numbers", "; ".join(reasons[:_MOST_NAMED]), _REMEDY]
            )
        )
