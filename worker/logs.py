"""Logs on standard error: one JSON object a line, or the same facts as text for a terminal."""

import json
import logging
import sys
import traceback
from datetime import UTC, datetime

_STANDARD = {*vars(logging.makeLogRecord({})), "message", "asctime", "color_message"}


def _facts(record: logging.LogRecord) -> dict[str, object]:
    """What the caller passed as `extra`. An exception's own message is left out, since it may quote a book."""
    facts = {name: value for name, value in vars(record).items() if name not in _STANDARD}
    if record.exc_info and record.exc_info[0]:
        frames = traceback.extract_tb(record.exc_info[2])
        facts["exception"] = record.exc_info[0].__name__
        facts["traceback"] = [f"{frame.filename}:{frame.lineno} in {frame.name}" for frame in frames]
    return facts


class _JsonLines(logging.Formatter):
    def format(self, record: logging.LogRecord) -> str:
        time = datetime.fromtimestamp(record.created, UTC).isoformat(timespec="milliseconds")
        line = {"time": time, "level": record.levelname.lower(), "pid": record.process, "message": record.getMessage()}
        return json.dumps(line | _facts(record), default=str)


class _TextLines(logging.Formatter):
    def format(self, record: logging.LogRecord) -> str:
        level = f"{record.levelname.lower()}: " if record.levelno > logging.INFO else ""
        facts = "".join(f" {name}={json.dumps(value, default=str)}" for name, value in _facts(record).items())
        return f"{self.formatTime(record, '%H:%M:%S')} {level}{record.getMessage()}{facts}"


def configure(level: str, style: str) -> None:
    handler = logging.StreamHandler()
    as_text = style == "text" or (style == "auto" and sys.stderr.isatty())
    handler.setFormatter(_TextLines() if as_text else _JsonLines())
    logging.basicConfig(level=logging.WARNING, handlers=[handler], force=True)
    logging.captureWarnings(True)
    logging.getLogger("tailgauge").setLevel(level.upper())
    logging.getLogger("rq.worker").setLevel(logging.WARNING)
