"""The HTTP routes. All are read-only, and each says so when the frame path has stopped reporting."""

import asyncio
import json
import math
import secrets
import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from importlib.resources import files
from pathlib import PurePath
from typing import Any

from aiohttp import web

from wadc.gateway.messages.rated_mode import Rating
from wadc.gateway.messages.status import Status
from wadc.gateway.serve.web import listing, metrics
from wadc.gateway.serve.web.archived_trend import SPANS_S, ArchivedTrend
from wadc.gateway.serve.web.document import status_json
from wadc.gateway.serve.web.history import ChartHistory
from wadc.gateway.serve.web.page import page_json
from wadc.gateway.serve.web.records import RecordReports

STALE_S = 3.0
METRICS_TYPE = "text/plain; version=0.0.4; charset=utf-8"
ASSET_TYPES = {".html": "text/html", ".css": "text/css", ".js": "text/javascript", ".svg": "image/svg+xml"}
REPORT_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"
HEADERS = {
    "Cache-Control": "no-store",
    "Content-Security-Policy": (
        "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; connect-src 'self'; "
        "base-uri 'none'; form-action 'none'; require-trusted-types-for 'script'"
    ),
    "Referrer-Policy": "no-referrer",
    "Server": "wadc",
    "X-Content-Type-Options": "nosniff",
}


class Routes:
    def __init__(self, clock: Callable[[], float] = time.monotonic) -> None:
        self._clock = clock
        self._status = Status(time_s=0.0, started_s=0.0, mode="")
        self._received_s = clock()
        self._has_status = False
        self._arrival = asyncio.Event()
        self._history, self._archived, self._records = ChartHistory(), ArchivedTrend(), RecordReports()
        self._listing = asyncio.Lock()  # one search at a time leaves this process time for the live page
        self._history_id = secrets.token_hex(4)  # tells a browser that the numbering has begun again
        # Read once, so that a running gateway keeps its own page while an upgrade replaces the files.
        self._assets = {file.name: file.read_bytes() for file in (files(__package__) / "static").iterdir()}

    def update(self, status: Status) -> None:
        self._status, self._received_s, self._has_status = status, self._clock(), True
        self._history.add(status)
        self._arrival.set()

    def application(self) -> web.Application:
        application = web.Application(client_max_size=1024)
        application.router.add_get("/metrics", self._metrics)
        application.router.add_get("/api/status", self._api_status)
        application.router.add_get("/healthz", self._healthz)
        application.router.add_get("/readyz", self._readyz)
        application.router.add_get("/", self._asset)
        application.router.add_get("/{list:events|records}", _add_slash)
        application.router.add_get("/{list:events|records}/", self._list_page)
        application.router.add_get("/records/{name}", self._record)
        application.router.add_get("/page/feed", self._feed)
        application.router.add_get("/page/trend", self._trend)
        application.router.add_get("/page/rows/{list:events|records}", self._rows)
        application.router.add_get("/page/{name}", self._asset)
        application.on_response_prepare.append(_add_headers)
        application.on_shutdown.append(lambda _: self._records.stop())
        return application

    @property
    def _age_s(self) -> float:
        return self._clock() - self._received_s

    async def _silence(self) -> str:
        """Why the last snapshot cannot be trusted; empty if it can."""
        if not self._has_status or self._age_s > STALE_S:
            # It may be this process that was held up, with a snapshot waiting to be read.
            self._arrival.clear()
            with suppress(TimeoutError):
                await asyncio.wait_for(self._arrival.wait(), 0.3)
        if not self._has_status:
            return "the frame path has not reported yet"
        return f"the frame path has not reported for {self._age_s:.0f} s" if self._age_s > STALE_S else ""

    async def _metrics(self, request: web.Request) -> web.Response:
        silence = await self._silence()
        body = metrics.render(None if silence else self._status, self._age_s)
        return web.Response(body=body, headers={"Content-Type": METRICS_TYPE})

    async def _api_status(self, request: web.Request) -> web.Response:
        silence = await self._silence()
        status = _silenced(self._status, silence, self._age_s) if silence else self._status
        return _json({"stale": bool(silence), "age_s": self._age_s} | status_json(status))

    async def _healthz(self, request: web.Request) -> web.Response:
        return _probe(await self._silence())

    async def _readyz(self, request: web.Request) -> web.Response:
        return _probe(await self._silence() or _why_not_ready(self._status))

    async def _feed(self, request: web.Request) -> web.Response:
        after = _whole_number(request, "after") or 0
        silence = await self._silence()
        history = self._history.after(after if request.query.get("history") == self._history_id else 0)
        status = page_json(self._status) if self._has_status else None
        return _json({"silence": silence, "status": status, "history": self._history_id, **history})

    async def _trend(self, request: web.Request) -> web.Response:
        span = request.query.get("span_s", "")
        if span not in map(str, SPANS_S):
            raise web.HTTPBadRequest(text=f"`span_s` must be one of {SPANS_S}\n")
        return _json(await self._archived.json(self._status, int(span)))

    async def _list_page(self, request: web.Request) -> web.Response:
        return _html(self._assets["list.html"])

    async def _rows(self, request: web.Request) -> web.Response:
        before, status = _whole_number(request, "before"), self._status
        of_records = request.match_info["list"] == "records"
        rows, folder = (listing.records, status.events_dir) if of_records else (listing.events, status.journal_dir)
        if folder is None:
            raise web.HTTPServiceUnavailable(text="the frame path has not reported yet\n")
        find = request.query.get("find", "")
        async with self._listing:
            try:
                older = rows(folder, math.inf if before is None else before)
                return _json(await asyncio.to_thread(listing.page_of, older, find))
            except OSError as error:
                raise web.HTTPServiceUnavailable(text=f"the state folder cannot be read: {error.strerror}\n") from None

    async def _record(self, request: web.Request) -> web.Response:
        """A replay takes seconds. A program waits for it, and a browser is shown a page that asks again."""
        report = self._records.report(self._status.events_dir, request.match_info["name"])
        if not report.done() and "text/html" in request.headers.get("Accept", ""):
            return _html(self._assets["preparing.html"], {"Refresh": "1"}, status=202)
        return _html(await self._records.outcome(report), {"Content-Security-Policy": REPORT_POLICY})

    async def _asset(self, request: web.Request) -> web.Response:
        name = request.match_info.get("name", "index.html")
        if name not in self._assets:
            raise web.HTTPNotFound
        return web.Response(body=self._assets[name], content_type=ASSET_TYPES[PurePath(name).suffix], charset="utf-8")


def _silenced(last: Status, silence: str, age_s: float) -> Status:
    """What can still be said of the last snapshot. With no heartbeat, the actuators have returned to zero."""
    return replace(
        last,
        silent=True,
        reason=silence,
        ready=False,
        active=False,
        loop_closed=False,
        in_loop=[],
        probe=None,
        actuators=[replace(each, in_loop=False, probed=False, saturated=False) for each in last.actuators],
        modes=tuple(replace(mode, stale=True, level="unknown", rating=Rating.OLD) for mode in last.modes),
        data_lost=True,
        data_age_s=age_s,
    )


def _why_not_ready(status: Status) -> str:
    if status.ready:
        return ""
    if not any(source.connected for source in status.sources):
        return "no source is connected"
    return f"no estimate: {status.estimate_reason}" if status.estimate_reason else "no usable data is arriving"


def _whole_number(request: web.Request, key: str) -> int | None:
    text = request.query.get(key)
    if text is not None and not (text.isdecimal() and len(text) < 16):
        raise web.HTTPBadRequest(text=f"`{key}` must be a whole number\n")
    return None if text is None else int(text)


async def _add_slash(request: web.Request) -> web.Response:
    """The address is relative, since a proxy may serve the page under a path of its own."""
    raise web.HTTPFound(f"{request.match_info['list']}/")


def _html(body: bytes, headers: dict[str, str] | None = None, status: int = 200) -> web.Response:
    return web.Response(body=body, status=status, content_type="text/html", charset="utf-8", headers=headers)


def _probe(fault: str) -> web.Response:
    return web.Response(status=503 if fault else 200, text=f"{fault or 'ok'}\n")


def _json(document: dict[str, Any]) -> web.Response:
    return web.json_response(text=json.dumps(document, allow_nan=False, separators=(",", ":")))


async def _add_headers(request: web.Request, response: web.StreamResponse) -> None:
    for name, value in HEADERS.items():
        if name == "Server" or name not in response.headers:
            response.headers[name] = value
