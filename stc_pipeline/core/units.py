"""Units of length. Miles are for tables that people read; files for programs keep their kilometres."""

from typing import Any

KM_PER_MILE = 1.609344
METRES_PER_DEGREE = 111_195.0  # of latitude


def in_miles(name: str, value: Any) -> tuple[str, Any]:
    """A column's name and value. The name ends in its unit."""
    for suffix, other, size, decimals in (("_kmh", "_mph", KM_PER_MILE, 1), ("_m", "_mi", 1000 * KM_PER_MILE, 2)):
        if name.endswith(suffix):
            return name.removesuffix(suffix) + other, None if value is None else round(value / size, decimals)
    return name, value


def spelt_length(metres: float, is_in_miles: bool) -> str:
    return f"{metres / 1000 / KM_PER_MILE:,.2f} mi" if is_in_miles else f"{metres:,.0f} m"


def spelt_speed(kmh: float, is_in_miles: bool) -> str:
    return f"{kmh / KM_PER_MILE:.1f} mph" if is_in_miles else f"{kmh:g} km/h"
