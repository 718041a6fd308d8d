"""The log format: one line on standard error for each event, as JSON or as text."""

import json
import logging
import sys
import threading
from datetime import UTC, datetime

from orthoplex_server.options import LogOptions

_STANDARD = {*vars(logging.makeLogRecord({})), "message", "color_message"}


class _Formatter(logging.Formatter):
    def __init__(self, as_json: bool) -> None:
        super().__init__()
        self._as_json = as_json

    def format(self, record: logging.LogRecord) -> str:
        time = datetime.fromtimestamp(record.created, UTC).isoformat(timespec="milliseconds")
        fields = {key: value for key, value in vars(record).items() if key not in _STANDARD}
        trace = self.formatException(record.exc_info) if record.exc_info else None
        level, message = record.levelname.lower(), record.getMessage().strip()
        if self._as_json:
            fields |= {"exception": trace} if trace else {}
            return json.dumps(
                {"time": time, "level": level, "message": message, **fields}, default=str
            )
        # Escaped, so that no user's text can start a line of its own or drive a terminal.
        parts = [
            time,
            level,
            repr(message)[1:-1],
            *(f"{key}={value!r}" for key, value in fields.items()),
        ]
        return " ".join(parts) + (f"\n{trace}" if trace else "")


def _log_thread_failure(failure: threading.ExceptHookArgs) -> None:
    name = failure.thread.name if failure.thread else "unknown"
    logging.getLogger("orthoplex").error("the thread %s died", name, exc_info=failure.exc_value)


def configure_logging(options: LogOptions) -> None:
    as_json = options.log_format == "json" or (
        options.log_format == "auto" and not sys.stderr.isatty()
    )
    handler = logging.StreamHandler()
    handler.setFormatter(_Formatter(as_json))
    logging.basicConfig(handlers=[handler], level=logging.WARNING, force=True)
    logging.getLogger("orthoplex").setLevel(options.log_level.upper())
    threading.excepthook = _log_thread_failure
