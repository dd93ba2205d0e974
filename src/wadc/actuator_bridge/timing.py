"""How long a link waits for what."""

import math
import random
from dataclasses import dataclass


@dataclass(frozen=True)
class Timing:
    reply_s: float = 0.4  # a device that takes longer, or is busy for longer, has hung
    retry_s: float = 0.05  # before a busy device is asked again
    stale_s: float = 0.1  # a setpoint that waited longer for its turn is replaced by zero
    silence_s: float = 0.3  # with no `send` for this long, the link writes zero by itself
    readback_s: float = 0.1  # in the loop: between reads of the delivered power,
    check_s: float = 0.5  # and of the heartbeat, the availability and the headroom
    idle_s: float = 1.0  # out of the loop: between rounds of those reads and one zero
    watch_s: float = 0.5  # while it does not write: between rounds of reads
    busy_s: float = 1.0  # for which a reading stands while the device is too busy to give a new one
    blind_s: float = 2.0  # for which a readback that is needed may have no value
    write_s: float = 0.0  # the least time between two updates,
    heartbeat_s: float = 0.0  # and between two steps of the heartbeat
    # In a pair: it may write only while the last write that was acknowledged began no longer ago than this.
    lease_s: float = math.inf

    @property
    def listen_s(self) -> float:
        """How long a heartbeat must stand still before we take over. At random, so that of two rivals one wins."""
        return (max(self.idle_s, Timing.idle_s) + self.heartbeat_s) * random.uniform(1.5, 2.0)


# The heartbeat of a pair's writer never rests for long, and the other gateway looks often.
PAIRED = Timing(silence_s=0.25, idle_s=0.2, watch_s=0.1, lease_s=0.5)
