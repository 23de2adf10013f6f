"""Reads a TOML file into typed tables, and explains a mistake in the file's own terms."""

import difflib
import re
import tomllib
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any, TypeVar

import msgspec
from msgspec import inspect

from prftps.errors import InputError
from prftps.text import read_text

T = TypeVar("T")

_WORDING = {
    "Object contains unknown field": "unknown key",
    "Object missing required field": "missing key",
    " - at `$.": " in `",
}


def read_settings(path: Path, kind: type[T], defaults: Mapping[str, Any] | None = None) -> T:
    try:
        tables = tomllib.loads(read_text(path))
    except tomllib.TOMLDecodeError as error:
        hint = ": write paths with /, or in 'single quotes'" if re.search("Unescaped|hex", str(error)) else ""
        raise InputError(f"{path} is not valid TOML: {error}{hint}") from None
    return convert_settings({**(defaults or {}), **tables}, kind, str(path))


def convert_settings(tables: Mapping[str, Any], kind: type[T], source: str) -> T:
    with explaining(source, kind):
        return msgspec.convert(tables, kind)


@contextmanager
def explaining(source: str, kind: type) -> Iterator[None]:
    """Turn a ValidationError, in making this type from `source`, into an InputError that says what to do."""
    try:
        yield
    except msgspec.ValidationError as error:
        raise InputError(f"{source}: {_explain(str(error), kind)}") from None


def _explain(message: str, kind: type) -> str:
    keys = list(_keys(inspect.type_info(kind), "$"))
    if unknown := re.search(r"unknown field `(.*?)`", message):
        names = {place.rpartition(".")[2] for place, _ in keys} - {unknown[1]}
        close = difflib.get_close_matches(unknown[1], sorted(names), 1)
        message += f": did you mean `{close[0]}`?" if close else ": remove it, or move it to its table"
    elif at := re.search(r" - at `(.*)`$", message):
        place = re.sub(r"\[.*?\]", "", at[1])
        if choices := dict.fromkeys(choice for key, values in keys if key == place for choice in values):
            message += f": choose from {', '.join(choices)}"
    message = re.sub(r"`str` matching regex '.*'", "one line of 1 to 200 characters", message)
    for theirs, ours in _WORDING.items():
        message = message.replace(theirs, ours)
    return message


def _keys(kind: inspect.Type, place: str) -> Iterator[tuple[str, list[str]]]:
    """Yield each key's place, with any fixed choices for it."""
    yield place, list(map(str, kind.values)) if isinstance(kind, inspect.LiteralType) else []
    if isinstance(kind, inspect.StructType):
        if kind.tag_field:
            yield f"{place}.{kind.tag_field}", [str(kind.tag)]
        for field in kind.fields:
            yield from _keys(field.type, f"{place}.{field.encode_name}")
    elif isinstance(kind, inspect.UnionType):
        for member in kind.types:
            yield from _keys(member, place)
    elif isinstance(kind, inspect.ListType | inspect.DictType):
        yield from _keys(kind.item_type if isinstance(kind, inspect.ListType) else kind.value_type, place)
