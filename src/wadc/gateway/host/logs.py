"""Logs on standard error: one line a record, as text or JSON, that neither flood the journal nor block the caller.

Log with a constant template and put the device's name first: `log.warning("%s: link down: %s", name, detail)`.
Records with the same template and first argument are one kind, and each kind has its own allowance.
"""

import json
import logging
import os
import queue
import threading
import time
from collections.abc import Hashable
from contextlib import suppress
from dataclasses import dataclass
from logging.handlers import QueueHandler

from wadc.support.text import printable, utc

WINDOW_S = 60.0
LINES_PER_KIND = 5
LINES_PER_LEVEL = 200  # for a whole fleet that flaps at once; by level, so that warnings cannot crowd out an error
MAX_QUEUED = 1000
MAX_MESSAGE_CHARACTERS = 2000
SYSLOG_PRIORITY = {logging.DEBUG: 7, logging.INFO: 6, logging.WARNING: 4, logging.ERROR: 3, logging.CRITICAL: 2}


def configure(format: str = "text", level: str = "info") -> None:
    """Send this process's logs to standard error. Call it once in each process."""
    handler = BackgroundHandler(descriptor=2)
    handler.setFormatter(LineFormatter(as_json=format == "json", to_journal=_is_journal(descriptor=2)))
    logging.basicConfig(handlers=[handler], level=logging.WARNING, force=True)
    logging.getLogger("wadc").setLevel(level.upper())
    logging.captureWarnings(True)


def _is_journal(descriptor: int) -> bool:
    stream = os.fstat(descriptor)
    return os.environ.get("JOURNAL_STREAM") == f"{stream.st_dev}:{stream.st_ino}"


class LineFormatter(logging.Formatter):
    def __init__(self, as_json: bool, to_journal: bool) -> None:
        super().__init__()
        self._as_json = as_json
        self._to_journal = to_journal

    def format(self, record: logging.LogRecord) -> str:
        stamp = utc(record.created)
        level = record.levelname.lower()
        message = record.getMessage()[:MAX_MESSAGE_CHARACTERS]
        trace = self.formatException(record.exc_info) if record.exc_info else ""
        left_out = getattr(record, "left_out", 0)
        if self._as_json:
            fields = {"time": stamp, "level": level, "logger": record.name, "message": message}
            extras = {"left_out": left_out, "traceback": trace}
            lines = [json.dumps(fields | {name: value for name, value in extras.items() if value})]
        else:
            head = "" if self._to_journal else f"{stamp} {level:7} "  # the journal keeps both itself
            tail = f" [at {stamp}; {left_out} more like it left out]" if left_out else ""
            lines = [head + printable(message) + tail, *(f"  {printable(line)}" for line in trace.splitlines())]
        priority = f"<{SYSLOG_PRIORITY.get(record.levelno, 6)}>" if self._to_journal else ""
        return "\n".join(priority + line for line in lines)


@dataclass
class _Kind:
    passed: int = 0
    held: int = 0
    newest_held: logging.LogRecord | None = None


class FloodControl:
    """Passes a few records of each kind in a window. The newest of the rest follows when the window ends, with their
    number, so that the last line about a link says how it was left."""

    def __init__(self) -> None:
        self._window_end_s = 0.0
        self._kinds: dict[Hashable, _Kind] = {}
        self._passed_by_level: dict[int, int] = {}

    def admit(self, record: logging.LogRecord) -> bool:
        subject = record.args[0] if isinstance(record.args, tuple) and record.args else None
        key: Hashable = (record.levelno, record.name, str(record.msg), subject if isinstance(subject, str) else None)
        passed_at_level = self._passed_by_level.get(record.levelno, 0)
        if key not in self._kinds and passed_at_level >= LINES_PER_LEVEL:
            key = (record.levelno, record.name)
        kind = self._kinds.setdefault(key, _Kind())
        if kind.passed < LINES_PER_KIND and passed_at_level < LINES_PER_LEVEL:
            kind.passed += 1
            self._passed_by_level[record.levelno] = passed_at_level + 1
            return True
        kind.held += 1
        kind.newest_held = record
        return False

    def due(self, now_s: float) -> list[logging.LogRecord]:
        """What was held back, oldest first, once the window has ended."""
        if now_s < self._window_end_s:
            return []
        records = []
        for kind in self._kinds.values():
            if kind.newest_held:
                kind.newest_held.left_out = kind.held - 1
                records.append(kind.newest_held)
        self._window_end_s = now_s + WINDOW_S
        self._kinds.clear()
        self._passed_by_level.clear()
        return sorted(records, key=lambda record: record.created)


class BackgroundHandler(QueueHandler):
    """Writes from a thread, and drops lines while the reader is stalled: a full pipe must not stop the frame path.

    The thread is not a `QueueListener`, whose `stop` waits for ever on such a pipe.
    """

    def __init__(self, descriptor: int) -> None:
        self._lines: queue.Queue[logging.LogRecord | None] = queue.Queue(MAX_QUEUED)
        super().__init__(self._lines)
        self._descriptor = descriptor
        self._flood = FloodControl()
        self._flood.due(time.monotonic())
        self._dropped = 0
        self._writer = threading.Thread(target=self._write_lines, name="log writer", daemon=True)
        self._writer.start()

    def emit(self, record: logging.LogRecord) -> None:
        if record.levelno <= logging.DEBUG or self._flood.admit(record):
            super().emit(record)

    def enqueue(self, record: logging.LogRecord) -> None:
        try:
            super().enqueue(record)
        except queue.Full:
            self._dropped += 1

    def close(self) -> None:
        self._catch_up(float("inf"))
        with suppress(queue.Full):
            self._lines.put(None, timeout=0.5)
        self._writer.join(timeout=1.0)
        super().close()

    def _catch_up(self, now_s: float) -> None:
        # Not a blocking wait: at exit, logging holds this lock while close() waits for the writer.
        if self.lock is None or not self.lock.acquire(blocking=False):
            return
        try:
            for record in self._flood.due(now_s):
                super().emit(record)
            if self._dropped and self._lines.empty():
                text = f"{self._dropped} log lines were lost because nothing was reading them"
                self._dropped = 0
                super().emit(logging.LogRecord(__name__, logging.WARNING, __file__, 0, text, None, None))
        finally:
            self.lock.release()

    def _write_lines(self) -> None:
        while True:
            with suppress(queue.Empty, OSError):
                record = self._lines.get(timeout=1.0)
                if record is None:
                    return
                data = (record.message + "\n").encode(errors="backslashreplace")
                while data:
                    data = data[os.write(self._descriptor, data) :]
            self._catch_up(time.monotonic())
