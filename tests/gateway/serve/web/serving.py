"""The routes on a loopback port, in a thread, with a clock that the test moves."""

import asyncio
import threading
from urllib.error import HTTPError
from urllib.request import ProxyHandler, Request, build_opener

from aiohttp import web

from wadc.gateway.serve.web.routes import Routes


def fetch(url, method="GET", data=None):
    try:
        with build_opener(ProxyHandler({})).open(Request(url, data, method=method), timeout=120) as response:
            return response.status, response.read().decode()
    except HTTPError as error:
        return error.code, error.read().decode()


class Served:
    def __init__(self):
        self.now_s = 0.0
        self._routes = Routes(lambda: self.now_s)
        self._runner = web.AppRunner(self._routes.application(), shutdown_timeout=0.1)
        self._loop = asyncio.new_event_loop()
        self._thread = threading.Thread(target=self._loop.run_forever, daemon=True)
        self._thread.start()
        self._wait(self._runner.setup())
        self._wait(web.TCPSite(self._runner, "127.0.0.1", 0).start())
        self.url = f"http://127.0.0.1:{self._runner.addresses[0][1]}/"

    def send(self, status):
        async def update():
            self._routes.update(status)

        self._wait(update())

    def get(self, path):
        return fetch(self.url + path)

    def close(self):
        if not self._loop.is_closed():
            self._wait(self._runner.cleanup())
            self._loop.call_soon_threadsafe(self._loop.stop)
            self._thread.join()
            self._loop.close()

    def _wait(self, coroutine):
        return asyncio.run_coroutine_threadsafe(coroutine, self._loop).result()
