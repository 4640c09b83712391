"""The base of the small frozen objects that configure a fit. A config's tables are the same objects."""

from typing import Any, ClassVar

import numpy as np
from pydantic import BaseModel, ConfigDict, ValidationError, model_validator

from ordqr_jax._errors import InputError, suggestion


class Settings(BaseModel):
    """Validates on construction, and turns any failure into one `InputError`."""

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False, defer_build=True)

    # The config table that holds this object, for messages.
    _table: ClassVar[str] = ""
    # The field that may be given without its name, as in `Quantile(0.5)`.
    _positional: ClassVar[str | None] = None

    def __init__(self, /, *first: Any, **values: Any) -> None:
        name = self._positional
        if len(first) > (name is not None and name not in values):
            raise InputError(f"Give the arguments of {type(self).__name__} once each, by name.")
        try:
            super().__init__(**values, **({name: first[0]} if name and first else {}))
        except ValidationError as error:
            raise InputError(self._explain(error)) from None

    @model_validator(mode="before")
    @classmethod
    def _arrays_to_lists(cls, values: Any) -> Any:
        if not isinstance(values, dict):
            return values
        return {
            key: np.asarray(value).tolist() if hasattr(value, "__array__") else value
            for key, value in values.items()
        }

    @classmethod
    def _explain(cls, error: ValidationError) -> str:
        problems = error.errors()
        # A misspelt key also leaves a required one missing; the misspelling is the cause.
        first = next((p for p in problems if p["type"] == "extra_forbidden"), problems[0])
        for problem in problems:
            if isinstance(cause := problem.get("ctx", {}).get("error"), InputError):
                return str(cause)
        field = str(first["loc"][0]) if first["loc"] else ""
        key = ".".join(filter(None, [cls._table, field]))
        if first["type"] == "extra_forbidden":
            return f"There is no setting {key!r}. {suggestion(str(first['loc'][-1]), cls.model_fields)}"
        if first["type"] == "missing" and len(first["loc"]) == 1:
            return f"The setting {key!r} is needed."
        expected = cls.model_fields[field].description if field in cls.model_fields else None
        reason = f"Give {expected}" if expected else first["msg"].removeprefix("Value error, ")
        return f"{key} cannot be {first['input']!r:.80}. {reason}."
