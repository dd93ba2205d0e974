"""A site as an event record keeps it. It was checked when it ran, so today's rules do not judge it again."""

from typing import Any

from pydantic import BaseModel

from wadc.site.load import models_in


def rebuild(model: type[BaseModel], stored: Any) -> Any:
    """A key that is gone is dropped, and a new one takes its default."""
    if not isinstance(stored, dict):
        return [rebuild(model, each) for each in stored] if isinstance(stored, list) else stored
    values = {}
    for name, field in model.model_fields.items():
        if (key := field.alias or name) in stored:
            inner = next(models_in(field.annotation), None)
            values[key] = rebuild(inner, stored[key]) if inner else stored[key]
        elif field.is_required():
            raise KeyError(key)
    return model.model_construct(**values)
