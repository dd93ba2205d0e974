import asyncio
import time
from unittest.mock import AsyncMock, Mock

import pytest

from tests.actuator_bridge.simulated import running, simulated
from tests.gateway.serve.web.snapshots import field_site, mode
from wadc.emulator.fleet import Fleet, FleetSetup
from wadc.emulator.grids import load_grid
from wadc.emulator.plants import Conditions
from wadc.emulator.streams import LinkFaults
from wadc.gateway.serve.web.document import status_json
from wadc.support.errors import JobFailed
from wadc.tools.demo import gateway, show
from wadc.tools.demo.tap import Tap


@simulated
async def ringdown(grid_name, faults):
    setup = FleetSetup(Conditions(load_noise_pct=show.LOAD_NOISE_PCT), faults, history_s=0, pdc=True)
    fleet = Fleet(load_grid(grid_name), setup)
    await fleet.start()
    tap = Tap(fleet, "127.0.0.1")
    async with running(fleet, tap.client):
        await asyncio.sleep(1)
        fleet.plant.kick(fleet.plant.model.modes[0], show.KICK_HZ)
        start_s = time.time() + show.AFTER_KICK_S
        await asyncio.sleep(8)
    await fleet.close()
    return tap.ringdown(start_s, start_s + show.RINGDOWN_S)


@pytest.mark.parametrize(("grid_name", "true_pct"), [("two-area", 2.1), ("two-area-pss", 22.5)])
def test_a_ringdown_in_the_stream_gives_the_true_damping(grid_name, true_pct):
    strongest = ringdown(grid_name, LinkFaults())[0]
    assert strongest.frequency_hz == pytest.approx(0.565, abs=0.02)
    assert strongest.damping_pct == pytest.approx(true_pct, abs=2)


def test_a_ringdown_with_gaps_is_not_used():
    assert ringdown("two-area", LinkFaults(loss_pct=5)) == ()


@simulated
async def test_a_loop_on_actuators_that_belong_to_no_generator_counts_as_closed(monkeypatch, capsys):
    monkeypatch.setattr(show._Show, "_identify", AsyncMock())
    watched = Mock(status=AsyncMock(return_value=status_json(field_site(active=True, in_loop=["STATCOM"]))))
    tap, outcome = Mock(ringdown=lambda *span: [mode(0.57, 15)]), show.DemoResult()
    fleet = Fleet(load_grid("two-area-field"), FleetSetup(history_s=0))
    await show._Show(fleet, watched, tap, "", None).run(outcome, 0)
    assert (outcome.generators, outcome.after[0]["damping_pct"]) == (["STATCOM"], 15)
    assert "closed the loop on STATCOM." in capsys.readouterr().out


def test_a_gateway_that_ends_is_reported_in_its_own_words(tmp_path):
    async def watch():
        async with gateway.running(tmp_path / "absent.toml", gateway.free_port()) as watched:
            await watched._process.wait()
            await watched.status()

    with pytest.raises(JobFailed, match=r"status 2:\n.*absent\.toml"):
        asyncio.run(watch())
