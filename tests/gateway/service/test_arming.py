import asyncio

import pytest

from tests.gateway.loop.closed import site
from wadc.gateway.operator.console import Request
from wadc.gateway.service.appliance import Appliance
from wadc.gateway.state.folder import StateFolder
from wadc.support.errors import JobFailed


def operate(gateway, command, **arguments):
    return asyncio.run(gateway.operate(Request(command, "ann", arguments)))


def test_arm_never_answers_not_armed_while_the_gateway_is(tmp_path):
    """An operator would walk away, and the loop would close with the permissive."""
    permissive = {"url": "modbus://127.0.0.1:5030", "address": 0}
    with StateFolder(tmp_path) as folder:
        gateway = Appliance(site(permissive=permissive), folder)
        assert operate(gateway, "arm")["control"]["armed"]
        assert not operate(gateway, "disarm")["control"]["armed"]
        with pytest.raises(JobFailed, match="not armed: the permissive is open"):
            operate(gateway, "arm")
        assert not operate(gateway, "status")["control"]["armed"]
        assert [entry["who"] for entry in folder.journal.recent if entry["kind"] == "arm"] == ["ann", "ann"]
