"""Opens an object that was pickled before its class gained a field."""

import dataclasses
from typing import Any


def restore_with_defaults(self: Any, state: dict[str, Any]) -> None:
    """A `__setstate__` for an Equinox module. Each missing field takes its default."""
    fields = (
        x for x in dataclasses.fields(self) if x.default is not dataclasses.MISSING
    )
    vars(self).update({field.name: field.default for field in fields} | state)
