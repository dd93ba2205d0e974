"""Immutable records whose fields pydantic checks, and those of them that are stored as documents."""

import json
from typing import ClassVar, Self

from pydantic import BaseModel, ConfigDict, ValidationError

from wadc.support.errors import BadInput
from wadc.support.stored import Format


class Immutable(BaseModel):
    model_config = ConfigDict(frozen=True, allow_inf_nan=False)


class Stored(Immutable):
    """A record that is a document of its own FORMAT."""

    FORMAT: ClassVar[Format]

    def to_json(self) -> str:
        return json.dumps(self.FORMAT.stamp(self.model_dump(mode="json")))

    @classmethod
    def from_json(cls, text: str | bytes) -> Self:
        """Raises BadInput, with the key and the cause."""
        try:
            return cls.model_validate(cls.FORMAT.from_json(text))
        except ValidationError as error:
            first = error.errors()[0]
            where = ".".join(map(str, first["loc"])) or "as a whole"
            raise BadInput(f"the {cls.FORMAT.name} is damaged ({where}): {first['msg']}") from None
