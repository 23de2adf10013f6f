"""Logs on standard error, as plain lines or as JSON, and outputs whose loss stops nothing."""

import io
import json
import logging
import os
import sys
from datetime import UTC, datetime
from typing import Any

import click

from prftps.errors import PrftpsError

_STDOUT, _STDERR = 1, 2


class _Plain(logging.Formatter):
    def format(self, record: logging.LogRecord) -> str:
        level = f"{record.levelname.lower()}: " if record.levelno > logging.INFO else ""
        wipe_progress = "\r\x1b[K" if sys.stderr.isatty() else ""
        return wipe_progress + level + record.getMessage()


class _Json(logging.Formatter):
    def format(self, record: logging.LogRecord) -> str:
        time = datetime.fromtimestamp(record.created, UTC).isoformat(timespec="milliseconds")
        line = {"time": time, "level": record.levelname.lower(), "message": record.getMessage()}
        return json.dumps(line | getattr(record, "fields", {}))


def log_to_stderr(as_json: bool = False) -> None:
    handler, log = logging.StreamHandler(), logging.getLogger("prftps")
    handler.setFormatter(_Json() if as_json else _Plain())
    log.handlers, log.propagate = [handler], False
    log.setLevel(logging.INFO)


def log_failure(error: PrftpsError) -> None:
    """Log the error that ends a command. In JSON, its code comes with it."""
    logging.getLogger("prftps").error("%s", error, extra={"fields": {"code": error.code}})


class _Forgiving(io.FileIO):
    """Drops what it cannot write, and tries again with the next line, since a full disk may be cleared."""

    _is_failing = False

    def write(self, data: Any) -> int:
        try:
            written, self._is_failing = super().write(data), False
        except OSError as error:
            is_news, self._is_failing, written = not self._is_failing, True, 0
            if is_news and self.fileno() == _STDOUT:
                logging.getLogger("prftps").warning(
                    "cannot print to standard output: %s. Results are kept in the state folder",
                    error.strerror,
                )
        return written or len(data)


def outlive_outputs() -> None:
    """Replace the standard streams, so that nothing that an agent or its objective prints can fail."""
    for name, descriptor in (("stdout", _STDOUT), ("stderr", _STDERR)):
        stream = getattr(sys, name)
        if stream is None:  # closed from the start, so a state file could get its descriptor
            os.dup2(os.open(os.devnull, os.O_WRONLY), descriptor)
        elif stream is not getattr(sys, f"__{name}__"):
            continue  # whoever has replaced it looks after it
        raw, encoding = _Forgiving(descriptor, "w", closefd=False), stream and stream.encoding
        text = io.TextIOWrapper(io.BufferedWriter(raw), encoding, "backslashreplace", line_buffering=True)
        setattr(sys, name, text)
    for handler in logging.getLogger("prftps").handlers:
        if isinstance(handler, logging.StreamHandler):
            handler.stream = sys.stderr


json_logs = click.option(
    "--json-logs",
    is_flag=True,
    is_eager=True,
    expose_value=False,
    callback=lambda context, option, wanted: log_to_stderr(wanted),
    help="Write the log as one JSON object per line, for monitoring.",
)
