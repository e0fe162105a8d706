"""The [matching] section of stc.toml."""

from typing import Any, Literal

from pydantic import Field, model_validator

from stc_pipeline.config.section import Section

LONGEST_GAP_S = 1800


class MatchingSettings(Section):
    matcher: Literal["hmm", "greedy"] = Field(
        default="hmm", description="`hmm` (hidden Markov) or the paper's `greedy`."
    )
    max_distance_m: float = Field(
        default=50, gt=0, le=500, description="D_min: a fix farther from every road is unmatched."
    )
    gps_noise_m: float = Field(default=10, gt=0, le=200, description="Typical error of a fix along one axis.")
    max_gap_s: float = Field(
        default=300,
        gt=0,
        le=LONGEST_GAP_S,
        description="A longer silence ends a trip, unless it fits a tunnel. Once set, it holds for every vehicle.",
    )
    gap_periods: float = Field(
        default=2.5,
        ge=0,
        description="A vehicle that seldom reports may be silent this many of its periods; 0 if max_gap_s is set.",
    )
    max_speed_kmh: float = Field(default=180, gt=0, description="No route between two records may need more than this.")
    parked_after_s: float = Field(default=180, ge=30, description="A stop this long is parking, unless it is a jam.")

    @model_validator(mode="before")
    @classmethod
    def _a_given_gap_holds(cls, values: Any) -> Any:
        return {"gap_periods": 0} | values if isinstance(values, dict) and "max_gap_s" in values else values
