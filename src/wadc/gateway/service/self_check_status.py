"""What the loop's self-check has measured and found, for the status."""

from wadc.controller.supervision.results import Fault, Measurement
from wadc.controller.supervision.supervisor import Cause, Supervisor
from wadc.estimator import Alarm
from wadc.gateway.messages.assessment import Assessment
from wadc.gateway.messages.status import Status


class SelfCheckStatus:
    """The supervisor knows which faults stand, also after a restart. The worker's news adds when they began."""

    def __init__(self, supervisor: Supervisor) -> None:
        self._supervisor = supervisor
        self._measurement: Measurement | None = None
        self._latest: Fault | None = None
        self._taken_out_s: dict[str, float] = {}

    def take(self, assessment: Assessment) -> None:
        self._measurement = assessment.measurement or self._measurement
        self._latest = assessment.fault or self._latest

    def report(self, status: Status) -> None:
        supervisor, latest, taken_out = self._supervisor, self._latest, self._supervisor.taken_out
        self._taken_out_s = {name: self._taken_out_s.get(name, status.time_s) for name in taken_out}
        faults = [Fault(cause, (name,), text, self._taken_out_s[name]) for name, (cause, text) in taken_out.items()]
        for fault in faults:
            text = f"{fault.actuators[0]} is out of the loop until `wadc arm`: {fault.text}"
            status.alarms += (Alarm(f"actuator:{fault.actuators[0]}", "warning", text, fault.since_s),)
        if latest and latest.cause == supervisor.harm:
            faults.insert(0, latest)
        elif latest and latest.cause == Cause.GRID_CHANGED and not supervisor.in_loop:
            faults.append(latest)
        else:
            self._latest = None
        status.measurement, status.faults = self._measurement, tuple(faults)
