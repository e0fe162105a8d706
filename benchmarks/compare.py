"""Run a matcher in a process of its own, and set its figures against another's."""

import json
from dataclasses import dataclass
from pathlib import Path

from benchmarks.usage import Usage, script


@dataclass(frozen=True)
class Side:
    preparation: Usage
    matching: Usage
    records: int
    matched: int

    def columns(self) -> dict[str, object]:
        return {
            "preparation s": self.preparation.wall_s,
            **self.matching.columns(),
            "records/s": round(self.records / self.matching.wall_s),
            "matched": f"{self.matched / self.records:.1%}",
        }


def run_side(side: str, project: Path, threads: int = 1, max_route_m: float = 0) -> Side:
    """`max_route_m` is for fastmm, which must be told the longest route between two records."""
    options = ("--threads", threads, "--max-route-m", max_route_m)
    process = script("sides", side, project, *options, POLARS_MAX_THREADS=str(threads))
    found = json.loads(process.output)
    parts = (Usage(**found[part], peak_gb=process.peak_gb) for part in ("preparation", "matching"))
    return Side(*parts, found["records"], found["matched"])


def ratio(name: str, one: Usage, other: Usage) -> dict[str, object]:
    """On a busy machine only the ratio of CPU time means much."""
    return {"ratio": name, "wall": one.wall_s / other.wall_s, "CPU": one.cpu_s / other.cpu_s}
