"""The base of every section of stc.toml."""

from pydantic import BaseModel, ConfigDict


class Section(BaseModel):
    """Unknown keys are refused, so that a misspelt setting never passes for its default.

    Each field's description becomes its comment in stc.toml and its row in docs/settings.md.
    """

    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False)
