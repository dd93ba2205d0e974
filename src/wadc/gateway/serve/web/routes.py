"""The HTTP routes. All are read-only, and each says so when the frame path has stopped reporting."""

import asyncio
import json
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
from wadc.gateway.serve.web import metrics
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
        application.router.add_get("/records/{name}", self._record)
        application.router.add_get("/", self._asset)
        application.router.add_get("/page/feed", self._feed)
        application.router.add_get("/page/trend", self._trend)
        application.router.add_get("/page/{name}", self._asset)
        application.on_response_prepare.append(_add_headers)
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
        status = self._status
        if silence:  # with no heartbeat the actuators have returned to zero
            modes = tuple(replace(mode, stale=True, level="unknown", rating=Rating.OLD) for mode in status.modes)
            status = replace(status, ready=False, active=False, in_loop=[], reason=silence)
            status = replace(status, modes=modes, loop_closed=False, data_lost=True, data_age_s=self._age_s)
        return _json({"stale": bool(silence), "age_s": self._age_s} | status_json(status))

    async def _healthz(self, request: web.Request) -> web.Response:
        return _probe(await self._silence())

    async def _readyz(self, request: web.Request) -> web.Response:
        return _probe(await self._silence() or _why_not_ready(self._status))

    async def _feed(self, request: web.Request) -> web.Response:
        after = request.query.get("after", "0")
        if not (after.isdecimal() and len(after) < 16):
            raise web.HTTPBadRequest(text="`after` must be a whole number\n")
        silence = await self._silence()
        history = self._history.after(int(after) if request.query.get("history") == self._history_id else 0)
        status = page_json(self._status) if self._has_status else None
        return _json({"silence": silence, "status": status, "history": self._history_id, **history})

    async def _trend(self, request: web.Request) -> web.Response:
        span = request.query.get("span_s", "")
        if span not in map(str, SPANS_S):
            raise web.HTTPBadRequest(text=f"`span_s` must be one of {SPANS_S}\n")
        return _json(await self._archived.json(self._status.archive_dir, self._status.time_s, int(span)))

    async def _record(self, request: web.Request) -> web.Response:
        body = await self._records.html(self._status.events_dir, request.match_info["name"])
        policy = {"Content-Security-Policy": REPORT_POLICY}
        return web.Response(body=body, content_type="text/html", charset="utf-8", headers=policy)

    async def _asset(self, request: web.Request) -> web.Response:
        name = request.match_info.get("name", "index.html")
        if name not in self._assets:
            raise web.HTTPNotFound
        return web.Response(body=self._assets[name], content_type=ASSET_TYPES[PurePath(name).suffix], charset="utf-8")


def _why_not_ready(status: Status) -> str:
    if status.ready:
        return ""
    if not any(source.connected for source in status.sources):
        return "no source is connected"
    return f"no estimate: {status.estimate_reason}" if status.estimate_reason else "no usable data is arriving"


def _probe(fault: str) -> web.Response:
    return web.Response(status=503 if fault else 200, text=f"{fault or 'ok'}\n")


def _json(document: dict[str, Any]) -> web.Response:
    return web.json_response(text=json.dumps(document, allow_nan=False, separators=(",", ":")))


async def _add_headers(request: web.Request, response: web.StreamResponse) -> None:
    for name, value in HEADERS.items():
        if name == "Server" or name not in response.headers:
            response.headers[name] = value
