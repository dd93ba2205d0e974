"""The site file's generators, actuators and limits, in the terms of the estimator and the controller."""

import math

from wadc.controller.runtime.design import Actuation
from wadc.estimator import AlarmLevels, Limits, Machine
from wadc.estimator.results import RangeLevels
from wadc.site import Site


def machines(site: Site) -> list[Machine]:
    """As their PMUs see them: behind the step-up transformer, where there is one."""
    return [
        Machine(g.name, g.rating_mva, g.measured_kv, g.inertia_s, g.damping_pu, g.reactance_pu) for g in site.generators
    ]


def actuations(site: Site, rate_hz: float = math.inf) -> list[Actuation]:
    return [
        Actuation(a.name, a.minimum, a.maximum, a.lag_s, a.delay_s(rate_hz), a.ramp_per_s, a.quantity, a.generator)
        for a in site.actuators
    ]


def limits(site: Site) -> Limits:
    control = site.control
    return Limits(control.min_damping_pct, control.max_settling_s, (control.band_hz[0], control.band_hz[1]))


def alarm_levels(site: Site) -> AlarmLevels:
    ranges = tuple(
        RangeLevels((each.band_hz[0], each.band_hz[1]), each.warning_damping_pct, each.alarm_damping_pct)
        for each in site.alarms.ranges
    )
    return AlarmLevels(site.alarms.warning_damping_pct, site.alarms.alarm_damping_pct, ranges=ranges)
