"""A design: the immutable control law that the worker hands to the frame path, and its stored form."""

import hashlib
import json
import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from pydantic import ValidationError

from wadc.controller.runtime.review import Review
from wadc.support.errors import BadInput
from wadc.support.stored import Format

FORMAT = Format("design", version_key="format")
MATRICES = ("a", "b", "c", "d")
# The stored keys, which never change. One that a later release adds is optional, so that earlier designs open.
FIRST_KEYS: tuple[str, ...] = (
    "actuators",
    "inputs",
    "rate_hz",
    "version",
    "method",
    "delay_s",
    "delay_margin_s",
    "modes_hz",
)
FIRST_KEYS += ("expected_damping_pct", "meets_limits", "reason", "made_s")
ADDED_KEYS = ("absolute", "without")


@dataclass(frozen=True)
class Actuation:
    """What one actuator can do, in its own unit."""

    name: str
    minimum: float
    maximum: float
    lag_s: float = 0.0
    dead_time_s: float = 0.0
    ramp_per_s: float = math.inf
    unit: str = "MW"
    generator: str | None = None  # the machine that it pushes, where that is known and has another name

    def amplitude(self, frequency_hz: float) -> float:
        """Half the range that a swing of this frequency can use. A lopsided range counts by its shorter side,
        but for no less than half of that of an even one: a one-sided device still damps every other half cycle."""
        reach = max(min(self.maximum, -self.minimum), (self.maximum - self.minimum) / 4)
        return min(reach, self.ramp_per_s / (2 * math.pi * frequency_hz))


@dataclass(frozen=True, eq=False)
class Design:
    """setpoints = c·x + d·signals, then x ← a·x + b·signals, once a frame.

    `inputs` names the signals and `actuators` the setpoints, each in its own unit. A speed or a bus frequency holds
    the grid's common frequency, so every row of b and d sums to zero over those.
    """

    actuators: tuple[str, ...]
    inputs: tuple[str, ...]
    rate_hz: float
    a: np.ndarray
    b: np.ndarray
    c: np.ndarray
    d: np.ndarray
    version: int = 0
    method: str = "robust"
    delay_s: float = 0.0  # from timestamp to setpoint at the actuator, as designed for
    delay_margin_s: float = 0.0  # how much more of it leaves the estimated grid stable
    modes_hz: tuple[float, ...] = ()  # the modes that it damps
    expected_damping_pct: tuple[float, ...] = ()  # of each of those, with the loop closed on the estimated grid
    meets_limits: bool = False
    reason: str = ""
    made_s: float = 0.0
    absolute: tuple[str, ...] = ()  # the inputs that hold no common frequency, such as a line's power
    review: Review | None = None
    fallbacks: tuple["Design", ...] = ()  # for the loss of any one device; made only where designs need approval
    without: str = ""  # of a fallback: the device that it does without
    units: tuple[str, ...] = ()  # of the setpoints; by default its review's. Empty where not known

    def __post_init__(self) -> None:
        states, inputs, outputs = len(self.a), len(self.inputs), len(self.actuators)
        shapes = ((states, states), (states, inputs), (outputs, states), (outputs, inputs))
        for name, shape in zip(MATRICES, shapes, strict=True):
            matrix = np.array(getattr(self, name), dtype=float, order="C")
            if matrix.size == 0 == math.prod(shape):
                matrix = matrix.reshape(shape)
            if matrix.shape != shape:
                raise ValueError(f"{name} has shape {matrix.shape}, but the inputs and actuators need {shape}")
            if not np.isfinite(matrix).all():
                raise ValueError(f"{name} holds a value that is not finite")
            object.__setattr__(self, name, matrix)
        for name in ("actuators", "inputs"):
            names = getattr(self, name)
            if not names or len(set(names)) < len(names) or not all(isinstance(each, str) for each in names):
                raise ValueError(f"{name} must be a list of names, each given once")
        if self.review and not self.units:
            object.__setattr__(self, "units", tuple(loop.unit for loop in self.review.loops))
        if not all(hertz > 0 for hertz in self.modes_hz):
            raise ValueError("modes_hz must all be above zero")
        if not 0 < self.rate_hz < math.inf:
            raise ValueError("rate_hz must be above zero")
        if not 0 <= self.delay_s < math.inf or not 0 <= self.delay_margin_s < math.inf:
            raise ValueError("delay_s and delay_margin_s must be finite, and zero or more")

    def __eq__(self, other: object) -> bool:
        return (
            isinstance(other, Design)
            and self.summary() == other.summary()
            and all(np.array_equal(getattr(self, name), getattr(other, name)) for name in MATRICES)
        )

    def __hash__(self) -> int:
        return hash((self.version, self.actuators, self.made_s))

    @property
    def relative(self) -> np.ndarray:
        """For each input, whether it holds the common frequency."""
        return np.array([name not in self.absolute for name in self.inputs])

    @cached_property
    def digest(self) -> str:
        """The hash by which an engineer approves it. It covers all that decides the setpoints."""
        law: list[object] = [self.actuators, self.inputs, self.absolute, float(self.rate_hz)]
        law += [getattr(self, name).tolist() for name in MATRICES] + [each.digest for each in self.fallbacks]
        text = json.dumps(law)
        return hashlib.sha256(text.encode()).hexdigest()[:12]

    @property
    def digests(self) -> set[str]:
        """The hashes of all that an approval of this design lets run."""
        return {self.digest, *(each.digest for each in self.fallbacks)}

    def check_units(self, units: Mapping[str, str], owner: str) -> None:
        """Raises BadInput if it drives an actuator in another unit than `owner` has it in. `units` is by actuator."""
        for name, unit in zip(self.actuators, self.units, strict=False):
            if unit and unit != units.get(name, unit):
                raise BadInput(
                    f"the law drives {name!r} in {unit}, but {owner} has that actuator in {units[name]}; "
                    "correct the unit there, or design a law for it"
                )
        for fallback in self.fallbacks:
            fallback.check_units(units, owner)

    def renamed(self, actuators: Mapping[str, str]) -> "Design":
        names = tuple(actuators.get(name, name) for name in self.actuators)
        return self if names == self.actuators else replace(self, actuators=names)

    def summary(self) -> dict[str, Any]:
        """All but the matrices and the review, for a journal or a page."""
        values = {key: getattr(self, key) for key in FIRST_KEYS + ADDED_KEYS} | {
            "generators": self.actuators,
            "hash": self.digest,
        }
        return {key: list(value) if isinstance(value, tuple) else value for key, value in values.items()}

    def to_json(self) -> str:
        return json.dumps(FORMAT.stamp(self._document()), allow_nan=False)

    def _document(self) -> dict[str, Any]:
        document = self.summary() | {name: getattr(self, name).tolist() for name in MATRICES}
        document |= {"units": list(self.units)} if self.units else {}
        document |= {"review": self.review.model_dump()} if self.review else {}
        return document | ({"fallbacks": [each._document() for each in self.fallbacks]} if self.fallbacks else {})

    @classmethod
    def from_json(cls, text: str | bytes) -> "Design":
        """Raises BadInput, with the cause, on anything but a design whose law is stable and blind to frequency."""
        return cls._from_document(FORMAT.from_json(text))

    @classmethod
    def _from_document(cls, stored: dict[str, Any]) -> "Design":
        try:
            stored.setdefault("actuators", stored.get("generators"))
            keys = [*FIRST_KEYS, *MATRICES, *stored.keys() & {*ADDED_KEYS, "units"}]
            review = Review.model_validate(stored["review"]) if "review" in stored else None
            fields = {key: _typed(key, cls.__annotations__[key], stored[key]) for key in keys}
            others = tuple(cls._from_document(dict(each)) for each in stored.get("fallbacks", ()))
            design = cls(**fields, review=review, fallbacks=others)
        except BadInput:
            raise
        except ValidationError as error:
            raise BadInput(f"the design's review is damaged: {error.errors()[0]['msg']}") from None
        except KeyError as error:
            raise BadInput(f"the design has no {error}") from None
        except (TypeError, ValueError, OverflowError) as error:
            raise BadInput(f"the design is damaged: {error}") from None
        if np.abs(np.linalg.eigvals(design.a)).max(initial=0) > 1 + 1e-9:
            raise BadInput("the design is damaged: its law is unstable by itself")
        weights = np.vstack([design.b, design.d])[:, design.relative]
        if (np.abs(weights.sum(axis=1)) > 1e-6 * np.abs(weights).sum(axis=1) + 1e-9).any():
            raise BadInput("the design is damaged: it would act on the grid's common frequency")
        return design

    def to_array(self) -> np.ndarray:
        """The JSON as bytes, to be kept among other arrays."""
        return self._stored

    @cached_property
    def _stored(self) -> np.ndarray:
        return np.frombuffer(self.to_json().encode(), dtype=np.uint8)

    def __getstate__(self) -> dict[str, Any]:
        """The worker that sends a design writes its JSON too, which spares the frame path some milliseconds."""
        return {**vars(self), "_stored": self._stored}

    @classmethod
    def from_array(cls, stored: np.ndarray) -> "Design":
        return cls.from_json(stored.tobytes())


def _typed(name: str, kind: object, value: Any) -> Any:
    """A JSON value as the field of this type holds it."""
    if kind is float:
        fits = isinstance(value, int | float) and math.isfinite(value)
    elif kind in (int, str, bool):
        fits = type(value) is kind
    elif kind == tuple[float, ...]:
        fits = isinstance(value, list) and all(_typed(name, float, each) is not None for each in value)
    else:
        fits = isinstance(value, list)
    if not fits:
        raise ValueError(f"{name} has the wrong type")
    return tuple(value) if isinstance(value, list) and name not in MATRICES else value
