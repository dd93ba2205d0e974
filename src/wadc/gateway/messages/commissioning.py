"""What the gateway and the analyst tell each other about probes, the probed model and approval."""

from dataclasses import dataclass, field

from wadc.controller.runtime.design import Design
from wadc.controller.runtime.probe import Probe
from wadc.controller.runtime.readback import Following
from wadc.models.probed.stored import ProbedModel


@dataclass(frozen=True)
class Commissioned:
    """What is in force. The analyst never acts on a model before it has come back in one of these."""

    model: ProbedModel | None = None
    identified: dict[str, Following] = field(default_factory=dict)  # the actuators that the model still vouches for
    approved: Design | None = None


@dataclass(frozen=True)
class ProbeOrder:
    seconds: float
    actuators: tuple[str, ...]
    seed: int
    most_s: float = 0.0  # to which it may go on, while the model is too unsure for a design


@dataclass(frozen=True)
class ProbeNews:
    """The probe as it is sized now; or, at its end, a model or a failure."""

    seed: int  # that of the order
    probe: Probe | None = None
    model: ProbedModel | None = None
    following: dict[str, Following] = field(default_factory=dict)
    failure: str = ""
    too_early: bool = False  # the failure is a lack of ambient data, which waiting may cure

    @property
    def identified(self) -> dict[str, Following]:
        names = self.model.actuators if self.model else ()
        return {name: self.following[name] for name in names if not self.following[name].fault}
