"""How good the probe behind a model was. A design keeps this, since the next probe replaces the model."""

from wadc.support.immutable import Immutable


class ProbeQuality(Immutable):
    """The figures are those of `ProbeReport`."""

    made_s: float
    seconds: float
    swing_ratio: float
    prediction_pct: float
    response_pct: float
    coherences: dict[str, float]  # by actuator, near the mode where it is highest
