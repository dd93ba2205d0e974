"""Compiles the frame path before anything is connected."""

from collections.abc import Callable

import numpy as np

from wadc.c37118 import Config, Layout, Phasor, Station
from wadc.gateway.intake.channels import Point, StreamUse, Term
from wadc.gateway.intake.lane import Lane
from wadc.gateway.intake.signals import Signals, Watched
from wadc.gateway.loop.pipeline import Feedback, Pipeline
from wadc.gateway.messages.feedback import FeedbackSignal
from wadc.gateway.messages.instant import Instant
from wadc.site import Site

RATE_HZ = 50
POINT = Point("S", "S", voltage=(Term("V"),))


def warm_up(site: Site) -> None:
    """Runs a few frames through all the compiled code that this site will need."""
    warm_up_monitoring()
    if site.generators or site.is_field:
        buses = [FeedbackSignal("S", "bus", True)] * 2 if site.is_field else []
        pipeline, feedback = Pipeline(site, RATE_HZ, feedback=buses), Feedback.healthy(len(site.actuators))
        if site.actuators:
            pipeline.output.expected_at(0, 1.0)
        _feed([POINT] * len(pipeline.names), lambda instant: pipeline.step(instant, 1.0, feedback))


def warm_up_monitoring() -> None:
    """The part that every site needs."""
    _feed([POINT], Signals([Watched("angle", POINT)], RATE_HZ, lambda block: None).step)


def _feed(points: list[Point], on_instant: Callable[[Instant], None]) -> None:
    layout = Layout(Config(1, 1_000_000, RATE_HZ, [Station("S", phasors=[Phasor("V")])]))
    frame = layout.encode(1.0, np.zeros(layout.width))
    layout.decode(frame)
    lane = Lane(points, RATE_HZ, 0.1, on_instant)
    lane.bind(0, StreamUse(layout), 1.0)
    for time_s in (1.0, 1.025, 1.045):  # on the grid of timestamps, and off it
        lane.add(0, frame, time_s, time_s)
