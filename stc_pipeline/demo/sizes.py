"""How large each demo is."""

from dataclasses import dataclass
from typing import Literal

SizeName = Literal["tiny", "small", "paper"]


@dataclass(frozen=True)
class Size:
    n_lines: int  # streets across the city, each way
    block_m: float
    n_interchanges: int
    n_vehicles: int
    shift_h: float  # mean time a vehicle is out each day
    report_s: int  # typical time between two records of a vehicle
    n_incidents: int  # a day
    interval_s: int
    n_bottlenecks: int = 0  # junctions with a queue in every peak; such a town also has a bridge that closes


SIZES: dict[SizeName, Size] = {
    "tiny": Size(5, 260, 2, 20, 2.8, 45, 1, 900),
    "small": Size(20, 190, 7, 200, 7.6, 40, 5, 300, n_bottlenecks=6),
    # The fleet, network and interval of Shao, Wang and Jiang's experiment.
    "paper": Size(26, 260, 9, 8400, 11.0, 15, 9, 80),
}
