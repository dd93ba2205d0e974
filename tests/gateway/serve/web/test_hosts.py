import asyncio

import pytest
from aiohttp import test_utils

from wadc.gateway.serve.web.hosts import known_hosts_only
from wadc.gateway.serve.web.routes import Routes


@pytest.mark.parametrize(
    ("host", "status"),
    [
        *((host, 200) for host in ("127.0.0.1:9118", "LocalHost:9118", "[::1]:9118", "proxy.example")),
        *((host, 421) for host in ("another-site.example", "localhost.example:9118", "127.0.0.1.example", "[")),
    ],
)
def test_the_page_answers_only_under_its_own_names(host, status):
    async def ask():
        application = Routes().application()
        application.middlewares.append(known_hosts_only("127.0.0.1", ["proxy.example"] * (status == 200)))
        async with test_utils.TestClient(test_utils.TestServer(application, host="127.0.0.1")) as client:
            return (await client.get("/", headers={"Host": host})).status

    assert asyncio.run(ask()) == status
