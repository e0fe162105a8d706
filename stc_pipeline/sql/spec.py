"""What the YAML file beside a SQL model can say."""

from typing import Self

import yaml
from pydantic import Field, ValidationError, field_validator, model_validator

from stc_pipeline.config.section import Section
from stc_pipeline.core.errors import InputError


class ColumnSpec(Section):
    type: str | None = None
    """The column is cast to it."""
    description: str | None = None
    not_null: bool = False
    range: tuple[float | None, float | None] | None = None
    references: str | None = None
    """table.column"""

    @field_validator("references")
    @classmethod
    def _names_a_column(cls, target: str | None) -> str | None:
        if target is not None and not all(target.partition(".")):
            raise ValueError("must be a table and its column, such as road_segments.segment_id")
        return target


class ModelSpec(Section):
    daily: bool = False
    window_days: int | None = Field(default=None, ge=1)
    split_by: str | None = None
    personal: bool | None = None
    """Whether `stc forget` removes it. Unset, that is worked out from the SQL."""
    unique: tuple[str, ...] = ()
    columns: dict[str, ColumnSpec] = Field(default_factory=dict)

    @field_validator("unique", mode="before")
    @classmethod
    def _one_column_is_a_key_too(cls, key: object) -> object:
        return [key] if isinstance(key, str) else key

    @field_validator("columns", mode="before")
    @classmethod
    def _a_name_is_enough(cls, columns: object) -> object:
        return {name: spec or {} for name, spec in columns.items()} if isinstance(columns, dict) else columns

    @model_validator(mode="after")
    def _one_span(self) -> Self:
        if self.daily and self.window_days:
            raise ValueError("a daily model reads one day, so it cannot have window_days")
        if self.daily and "day" in (*self.unique, *self.columns):
            raise ValueError("a daily model gets `day` from its folder and is tested a day at a time; leave it out")
        return self


def parse_spec(text: str, file: object) -> ModelSpec:
    fix = "Correct it; docs/models.md lists what it can say"
    try:
        return ModelSpec.model_validate(yaml.load(text, getattr(yaml, "CSafeLoader", yaml.SafeLoader)) or {})
    except yaml.YAMLError as error:
        raise InputError(file, f"not valid YAML ({' '.join(str(error).split())})", fix) from None
    except ValidationError as error:
        causes = []
        for problem in error.errors():
            key, message = ".".join(map(str, problem["loc"])), problem["msg"].removeprefix("Value error, ")
            causes.append(f"{key} is unknown" if problem["type"] == "extra_forbidden" else f"{key} {message}".strip())
        raise InputError(file, "; ".join(causes), fix) from None
