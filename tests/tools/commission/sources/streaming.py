"""A PMU that streams from a thread, for commands that run an event loop of their own."""

import asyncio
import threading
import time
from concurrent.futures import Future
from contextlib import contextmanager

from wadc.c37118 import Layout, Server


@contextmanager
def streaming(config, values, *, late_s=0.0, history_s=0.0, every=1, udp_port=None, header=""):
    """Yields its URL. `values(tick)` fills a frame; history comes first, at 30 times real time."""
    layout, url, stop = Layout(config), Future(), threading.Event()

    async def serve():
        async with Server(config, header=header) as server:
            await (server.stream_to("127.0.0.1", udp_port) if udp_port else server.start())
            url.set_result(f"udp-listen://127.0.0.1:{udp_port}" if udp_port else f"tcp://127.0.0.1:{server.port}")
            tick = None
            while not stop.is_set():
                await asyncio.sleep(0.005)
                if not server.listeners:
                    continue
                now = int((time.time() - late_s) * config.rate_hz)
                tick = tick or now - int(history_s * config.rate_hz)
                for _ in range(min(now - tick, int(0.15 * config.rate_hz))):
                    tick += 1
                    if tick % every == 0:
                        server.send(layout.encode(tick / config.rate_hz, values(tick)))

    thread = threading.Thread(target=asyncio.run, args=[serve()])
    thread.start()
    try:
        yield url.result(20)
    finally:
        stop.set()
        thread.join()
