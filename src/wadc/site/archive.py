"""The table that turns the archive on."""

from pathlib import Path
from typing import Self

from pydantic import Field, model_validator

from wadc.site.table import SitePath, Table


class Archive(Table):
    dir: SitePath = Field(
        default=Path("archive"), validate_default=True, description="The archive's folder, relative to this file."
    )
    max_disk_mb: float | None = Field(
        default=None, ge=1, description="Beyond this size the oldest phasors go early; by default, the disk's room."
    )
    phasor_days: float = Field(
        default=30, gt=0, le=36_500, description="Measurements, setpoints and readbacks are kept for this long."
    )
    estimate_days: float = Field(
        default=730, gt=0, le=36_500, description="Estimates and the other summaries are kept for this long."
    )

    @model_validator(mode="after")
    def _estimates_last(self) -> Self:
        if self.estimate_days < self.phasor_days:
            raise ValueError(f"estimate_days ({self.estimate_days:g}) must not be less than phasor_days")
        return self
