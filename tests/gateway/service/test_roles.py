"""Readers, operators and approvers at the real socket, as other users; and the rule that two people are needed."""

import asyncio
import grp
import json
import os
import tempfile
from pathlib import Path

import pytest

from tests.actuator_bridge.simulated import until
from tests.gateway.loop.closed import brake
from tests.gateway.service.unplugged import unplugged
from wadc.gateway.serve.operator.console import Request, serve
from wadc.gateway.serve.operator.objections import Clearance
from wadc.gateway.service import arming
from wadc.support.errors import BadInput, JobFailed

GROUPS = {"reader_group": "games", "operator_group": "mail", "approver_group": "news"}  # Debian always has these
COMMANDS = ("status", "arm", "disarm", "reload", "identify", "approve", "revoke")
CLIENT = """
use IO::Socket::UNIX;
my $path = shift;
for (@ARGV) {
    my $link = IO::Socket::UNIX->new(Peer => $path) or exit;
    print $link qq({"version": 1, "command": "$_"}\\n);
    print scalar <$link>;
}
"""  # Perl, since other users may be unable to reach this Python


async def allowed(path, *groups):
    ids = [grp.getgrnam(name).gr_gid for name in groups]
    user = {"user": 61_000, "group": 61_000, "extra_groups": ids, "cwd": "/"}
    process = await asyncio.create_subprocess_exec("perl", "-e", CLIENT, path, *COMMANDS, stdout=-1, **user)
    replies = map(json.loads, (await process.communicate())[0].splitlines())
    return {reply["result"]["done"] for reply in replies if "result" in reply}


@pytest.mark.skipif(os.geteuid() != 0, reason="only root can act as other users")
@pytest.mark.parametrize("has_approvers", [True, False])
def test_each_group_may_give_only_its_own_commands(has_approvers):
    groups = {key: name for key, name in GROUPS.items() if has_approvers or key != "approver_group"}

    async def echo(request):
        return {"done": request.command}

    async def run(gateway):
        path, roles = gateway.folder.layout.socket, gateway.roles
        gateway.folder.share_with(roles.other_groups)
        desk = asyncio.create_task(serve(path, roles.guarding(echo), "mail", roles.other_groups))
        await until(path.is_socket)
        found = [await allowed(path, *each) for each in ([], ["games"], ["mail"], ["news"], ["games", "mail", "news"])]
        desk.cancel()
        return found

    with tempfile.TemporaryDirectory() as folder:
        Path(folder).chmod(0o755)
        with unplugged(Path(folder, "state"), groups) as gateway:
            stranger, reader, operator, approver, everything = asyncio.run(run(gateway))
            refusals = [entry["text"] for entry in gateway.folder.journal.recent if entry["kind"] == "refused"]
    assert (stranger, reader, everything) == (set(), {"status"}, set(COMMANDS))
    assert operator == set(COMMANDS) - ({"approve", "revoke"} if has_approvers else set())
    assert approver == ({"status", "approve", "revoke"} if has_approvers else set())
    assert len(refusals) == 1 and "arm refused to user 61000" in refusals[0]


def test_one_person_cannot_both_approve_and_arm_in_either_order_or_under_sudo_or_across_a_restart(
    tmp_path, monkeypatch
):
    monkeypatch.setattr(arming, "clearance", lambda site: Clearance([]))
    ann, ann_as_root = "ann (uid 1000, process 7)", "root (uid 0, process 9, logged in as ann)"
    bob, design = "root (uid 0, process 11, logged in as bob)", brake()
    tables = {"gateway": {"separate_approver": True}, "control": {"approval": True, "start_armed": False}}

    async def run(gateway, steps):
        gateway.commissioning.proposed = design
        for who, command, refusal in steps:
            request = Request(command, who, {"hash": design.digest})
            if refusal:
                with pytest.raises(JobFailed, match=refusal):
                    await gateway.operate(request)
            else:
                await gateway.operate(request)
        return gateway.event_log.supervisor.armed

    with unplugged(tmp_path, **tables) as gateway:
        steps = [(ann, "arm", ""), (bob, "arm", ""), (ann_as_root, "approve", "you armed"), (bob, "approve", "")]
        assert not asyncio.run(run(gateway, [*steps, (bob, "disarm", ""), (bob, "arm", "you approved")]))
    with unplugged(tmp_path, **tables) as gateway:
        assert asyncio.run(run(gateway, [(bob, "arm", "you approved"), (ann, "arm", "")]))


def test_the_rule_is_refused_where_it_could_not_hold(tmp_path):
    with pytest.raises(BadInput, match="separate_approver needs"), unplugged(tmp_path, {"separate_approver": True}):
        pass
