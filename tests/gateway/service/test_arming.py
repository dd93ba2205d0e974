import pytest

from tests.gateway.loop.closed import site
from wadc.gateway.service.appliance import Appliance
from wadc.gateway.state.folder import StateFolder
from wadc.support.errors import JobFailed


def test_arm_never_answers_not_armed_while_the_gateway_is(tmp_path):
    """An operator would walk away, and the loop would close with the permissive."""
    permissive = {"url": "modbus://127.0.0.1:5030", "address": 0}
    with StateFolder(tmp_path) as folder:
        gateway = Appliance(site(permissive=permissive), folder)
        assert gateway.operate("arm", "ann")["control"]["armed"]
        assert not gateway.operate("disarm", "ann")["control"]["armed"]
        with pytest.raises(JobFailed, match="not armed: the permissive is open"):
            gateway.operate("arm", "ann")
        assert not gateway.operate("status", "ann")["control"]["armed"]
        assert [entry["who"] for entry in folder.journal.recent if entry["kind"] == "arm"] == ["ann", "ann"]
