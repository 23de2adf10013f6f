"""A simulation's transcript: a line of JSON for each frame, and the part of it that an adversary sees."""

import json
import os
from collections.abc import Collection, Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, TextIO

import numpy as np

from prftps import storage
from prftps.api.messages import from_bytes
from prftps.core.encoding import Form, Narrow, Wide
from prftps.core.exchange import SET_UP, SPOILED, Content, Exchange
from prftps.core.field import PRIMES, WORD
from prftps.core.unmasked import UnmaskedMessage
from prftps.errors import InputError
from prftps_lab.faults import FaultyDriver

Line = dict[str, Any]

_FORMAT = 1
_SWEEPS = Content.PARTIAL_SUM, Content.SUM  # each is one round, however many blocks it carries
_MODULUS = PRIMES[0] * PRIMES[1]
_OVER_FIRST_PRIME = pow(PRIMES[0], -1, PRIMES[1])


def seen_by(
    transcript: str | os.PathLike[str],
    *,
    colluders: Iterable[str] = (),
    links: Iterable[tuple[str, str]] = (),
) -> list[dict[str, Any]]:
    """Return the frames of a transcript that some agents, or an eavesdropper on some links, would see.

    Args:
        transcript: The file that `simulate(..., transcript=...)` wrote.
        colluders: The names of agents that pool all that they send and receive.
        links: The tapped links, as `(source, target)`. The eavesdropper has broken their encryption.

    Returns:
        A dict for each frame, in the order in which they were sent.

    Raises:
        InputError: The file is no transcript, or it lacks one of the colluders or links.

    Example:
        ```python
        from prftps_lab import seen_by, simulate

        ring = {"graph": {"edges": [("a", "b"), ("b", "c"), ("c", "a")]}, "task": {"kind": "custom"}}
        simulate(ring, program=lambda name, peer: peer.average(1), transcript="frames.jsonl")
        print(sum(frame["kind"] == "mask" for frame in seen_by("frames.jsonl", colluders=["b"])))  # 2
        ```
    """
    agents, tapped = {colluders} if isinstance(colluders, str) else set(colluders), list(links)
    if any(isinstance(link, str) for link in tapped):
        raise InputError('give the links as a list of pairs, such as links=[("a", "b")]')
    if not (agents or tapped):
        raise InputError("name who is looking, with colluders=[NAME] or links=[(SOURCE, TARGET)]")
    taps, edges, seen = set(map(tuple, tapped)), set(), []
    for line in _read(Path(transcript)):
        source, target = edge = line["source"], line["target"]
        edges.add(edge)
        if edge in taps or source in agents or (target in agents and not line.get("lost")):
            seen.append(line)
    # A misspelt name would see nothing, which looks like privacy.
    unknown = [*(agents - {name for edge in edges for name in edge}), *(taps - edges)]
    if unknown:
        raise InputError(
            f"{transcript} has no frame of {', '.join(sorted(map(repr, unknown)))}: check the names, and "
            "the direction of each link"
        )
    return seen


def _read(path: Path) -> Iterator[Line]:
    try:
        with path.open(encoding="utf-8-sig") as file:
            for line in map(json.loads, filter(str.strip, file)):
                if line["format"] != _FORMAT or not {"source", "target"} <= line.keys():
                    raise ValueError
                yield line
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from None
    except (ValueError, TypeError, KeyError):
        raise InputError(
            f"{path} is not a complete transcript of this release: write it anew, with "
            "simulate(transcript=...)"
        ) from None


@contextmanager
def recording(path: Path, drivers: Collection[FaultyDriver]) -> Iterator[None]:
    """Write what these agents send. The file gives away every input, so only its owner may read it."""
    with storage.writing(path):
        file = open(path, "w", encoding="utf-8", opener=storage.private)  # noqa: SIM115
    try:
        for driver in drivers:
            driver.node.observer = _Recorder(driver, path, file)
        yield
    finally:
        for driver in drivers:
            driver.node.observer = None
        with storage.writing(path):
            file.close()


class _Recorder:
    """Writes one agent's frames, and numbers them as an undisturbed run would."""

    def __init__(self, driver: FaultyDriver, path: Path, file: TextIO) -> None:
        self._driver, self._path, self._file = driver, path, file
        self._averages: dict[int, tuple[int, int]] = {SET_UP: (0, 0)}  # by label: its call, and rounds before
        self._exchanges: dict[int, tuple[int, int]] = {}  # by number: its call and round
        self._under_way: tuple[int, int] | None = None  # the attempt and the label
        self._call = self._round = 0
        self._content: Content | None = None

    def __call__(self, attempt: int, sent: Exchange | UnmaskedMessage) -> None:
        lines = self._unmasked(sent) if isinstance(sent, UnmaskedMessage) else self._masked(attempt, sent)
        for target, line in lines:
            if not self._driver.is_cut_from(target):
                whole = {"source": self._driver.name, "target": target, **line}
                text = json.dumps(whole | {"attempt": attempt, "format": _FORMAT}, default=np.ndarray.tolist)
                with storage.writing(self._path):
                    print(text, file=self._file)

    def _unmasked(self, message: UnmaskedMessage) -> Iterator[tuple[str, Line]]:
        driver, node = self._driver, self._driver.node
        call, round_ = self._exchanges.setdefault(message.number, (node.calls, node.rounds))
        for target in node.remaining.targets:
            line: Line = {"round": round_, "call": call, "kind": "no-message", "values": []}
            if body := message.bodies.get(target):
                is_lost = driver.faults.drops(driver.name, target, message.number)
                line |= {"kind": "exchange", "values": from_bytes(body), "lost": is_lost}
            yield target, line

    def _masked(self, attempt: int, sent: Exchange) -> Iterator[tuple[str, Line]]:
        node = self._driver.node
        if sent.label != SPOILED and self._under_way != (attempt, sent.label):
            self._under_way, self._content = (attempt, sent.label), None
            self._call, self._round = self._averages.setdefault(sent.label, (node.calls + 1, node.rounds))
        if sent.content not in _SWEEPS or sent.content is not self._content:
            self._round += 1
        self._content = sent.content
        for target, body in sent.send.items():
            line = {"round": self._round, "call": self._call, "kind": sent.content}
            yield target, line | _values(body, sent.content, sent.form)


def _values(body: bytes, content: Content, form: Form | None) -> Line:
    if content is Content.ITERATE:
        return {"values": np.frombuffer(body, "<f8")}
    if form is None or not body:
        return {"values": [], "body": body.hex()}
    guards = form.guards
    if isinstance(form, Narrow):  # by the Chinese remainder theorem, so that a value is one number
        low, high = np.frombuffer(body, WORD).reshape(2, -1).astype(object)
        numbers, modulus = low + PRIMES[0] * ((high - low) * _OVER_FIRST_PRIME % PRIMES[1]), _MODULUS
    elif isinstance(form, Wide) and content is Content.MASK:
        numbers, modulus = form.parse(body, len(body) // form.BYTES), form.MODULUS
    elif isinstance(form, Wide) or content not in _SWEEPS:  # each half is modulo one of the primes
        numbers = np.frombuffer(body, WORD)
        guards *= form.value_bytes // WORD.itemsize
        moduli = np.repeat(PRIMES, numbers.size // 2)
        return {"values": numbers[guards:], "modulus": moduli[guards:], "checks": numbers[:guards]}
    else:
        numbers, modulus = np.frombuffer(body, f"<u{form.value_bytes}"), 1 << 8 * form.value_bytes
    return {"values": numbers[guards:], "modulus": modulus, "checks": numbers[:guards]}
