"""Immutable records that are kept as versioned JSON."""

import re
from typing import Literal, Self

from pydantic import BaseModel, ConfigDict, ValidationError

from wadc.support.errors import BadInput


class Immutable(BaseModel):
    model_config = ConfigDict(frozen=True, allow_inf_nan=False)


class Stored(Immutable):
    format: Literal[1] = 1

    def to_json(self) -> str:
        return self.model_dump_json()

    @classmethod
    def from_json(cls, text: str | bytes) -> Self:
        """Raises BadInput, with the key and the cause."""
        try:
            return cls.model_validate_json(text)
        except ValidationError as error:
            first, name = error.errors()[0], " ".join(re.findall("[A-Z][a-z]*", cls.__name__)).lower()
            if first["loc"] == ("format",):
                raise BadInput(f"the {name} has format {first['input']!r:.20}, and this release reads 1") from None
            where = ".".join(map(str, first["loc"])) or "as a whole"
            raise BadInput(f"the {name} is damaged ({where}): {first['msg']}") from None
