"""The [matching] section of stc.toml."""

from typing import Literal

from pydantic import Field

from stc_pipeline.section import Section


class MatchingSettings(Section):
    matcher: Literal["hmm", "greedy"] = Field(
        default="hmm", description="`hmm` (hidden Markov) or the paper's `greedy`."
    )
    max_distance_m: float = Field(
        default=50, gt=0, le=500, description="D_min: a fix farther from every road is unmatched."
    )
    gps_noise_m: float = Field(default=10, gt=0, le=200, description="Typical error of a fix along one axis.")
    max_gap_s: float = Field(
        default=300, gt=0, le=1800, description="A longer silence ends a trip, unless it fits a tunnel."
    )
    max_speed_kmh: float = Field(default=180, gt=0, description="No route between two records may need more than this.")
    parked_after_s: float = Field(default=180, ge=30, description="A stop this long is parking, unless it is a jam.")
