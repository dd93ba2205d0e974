"""A thread that writes, so that a slow, hung or full disk holds up nobody else."""

import logging
import threading
from collections.abc import Callable

log = logging.getLogger(__name__)

RETRY_S = 2.0


class DiskWriter:
    """Jobs have names. A newer job replaces a waiting one of its name, and one that fails is tried again."""

    def __init__(self, name: str, max_waiting: int = 16, retry_s: float = RETRY_S) -> None:
        self.lost = 0
        self._name, self._max_waiting, self._retry_s = name, max_waiting, retry_s
        self._jobs: dict[str, Callable[[], object]] = {}
        self._errors: dict[str, str] = {}
        self._changed = threading.Condition()
        self._given = self._tried = 0
        self._closing = False
        self._thread = threading.Thread(target=self._work, name=name, daemon=True)
        self._thread.start()

    @property
    def error(self) -> str:
        """Why something is still unwritten, or empty."""
        with self._changed:
            return next(iter(self._errors.values()), "")

    def submit(self, name: str, job: Callable[[], object], spare: int = 0) -> bool:
        """False if too many jobs are waiting already to leave `spare` places free."""
        with self._changed:
            if name not in self._jobs and len(self._jobs) >= self._max_waiting - spare:
                self.lost += 1
                return False
            self._jobs[name] = job
            self._given += 1
            self._changed.notify_all()
        return True

    def flush(self, timeout_s: float) -> bool:
        """Try all that waits, now. True if nothing is left."""
        with self._changed:
            self._given = given = self._given + 1
            self._changed.notify_all()
            return self._changed.wait_for(lambda: self._tried >= given, timeout_s) and not self._jobs

    def close(self, timeout_s: float) -> bool:
        done = self._closing or self.flush(timeout_s)
        with self._changed:
            self._closing = True
            self._changed.notify_all()
        return done

    def _work(self) -> None:
        while True:
            with self._changed:
                self._changed.wait_for(
                    lambda: self._given > self._tried or self._closing, self._retry_s if self._jobs else None
                )
                if self._closing:
                    return
                given, names = self._given, list(self._jobs)
            for name in names:
                self._attempt(name)
            with self._changed:
                self._tried = given
                self._changed.notify_all()

    def _attempt(self, name: str) -> None:
        job, error = self._jobs[name], ""
        try:
            job()
        except OSError as failure:
            error = f"cannot write {name}: {failure.strerror or failure}"
            if error != self._errors.get(name):
                log.error("%s: %s", self._name, error)
        except Exception:
            self.lost += 1
            log.exception("%s: gave up writing %s", self._name, name)
        with self._changed:
            if error:
                self._errors[name] = error
            else:
                self._errors.pop(name, None)
                if self._jobs[name] is job:
                    del self._jobs[name]
