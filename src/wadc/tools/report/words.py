"""The archive's and the journal's codes in words. A code that is not here, from another release, is shown as it is."""

STATES = {
    "active": "in the loop",
    "ramping": "in the loop, at rising gain",
    "standby": "armed, with no design to run",
    "paused": "paused",
    "tripped": "tripped",
    "probing": "testing or probing the actuators",
    "disarmed": "disarmed",
    "monitoring": "monitoring only",
    "starting": "waiting for its first good data",
    "stopping": "shutting down",
}

CAUSES = {
    "": "waiting to resume, after the cause had passed",
    "stale": "no frames came",
    "late": "frames came too late",
    "missing": "a station's data was missing",
    "flagged": "a PMU flagged its own data as bad",
    "frozen": "a station's values were frozen",
    "spiking": "a station's angle jumped",
    "absurd": "a station's values were impossible",
    "frequency": "the grid's frequency was out of range",
    "voltage": "a voltage was out of range",
    "islanding": "the grid seemed to have split",
    "clock": "the host's clock jumped, or disagreed with the PMUs'",
    "expired": "the design was not confirmed in time",
    "actuator": "an actuator was unavailable",
    "permissive": "the permissive was open or unreadable",
    "disturbance": "a voltage dip, as from a short circuit",
    "growth_check": "a check of whether control made a swing grow",
    "growth": "control made a swing grow",
    "saturation": "an actuator stayed at its limit",
    "not_following": "an actuator did not follow its setpoint",
    "latched": "still tripped from before a restart or a takeover",
    "reversed": "an actuator acted with the wrong sign",
    "unanswered": "the PMU data did not respond to the actuators",
    "dead": "an actuator had no effect",
    "delayed": "an actuator acted too late",
    "grid_changed": "the grid no longer matched its model",
}

EVENT_KINDS = {
    "actuator_test": "actuator test",
    "approve": "approval",
    "identify": "probe",
    "relearn": "need of a probe",
    "revoke": "approval revoked",
    "scada": "SCADA",
    "self_check": "self-check",
    "tls": "TLS",
}
