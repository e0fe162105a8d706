"""Positions in other coordinate systems, brought to WGS 84."""

from functools import lru_cache
from typing import TYPE_CHECKING

import numpy as np

from stc_pipeline.config.traces import TraceSettings
from stc_pipeline.core.errors import StcError
from stc_pipeline.core.units import METRES_PER_DEGREE
from stc_pipeline.traces.inference.values import Floats

if TYPE_CHECKING:
    from pyproj import Transformer

# GCJ-02 is defined on the Krasovsky ellipsoid.
_AXIS_M, _ECCENTRICITY_SQUARED = 6_378_245.0, 0.006693421622965943
_BAIDU_FREQUENCY = np.pi * 3000 / 180


def is_projected(settings: TraceSettings) -> bool:
    return settings.crs not in ("EPSG:4326", "gcj02", "bd09")


def to_wgs84(x: Floats, y: Floats, settings: TraceSettings) -> tuple[Floats, Floats]:
    with np.errstate(invalid="ignore", over="ignore"):
        if settings.crs in ("gcj02", "bd09"):
            x, y = from_chinese(x, y, settings.crs)
        elif settings.crs != "EPSG:4326":
            x, y = _transformer(settings.crs).transform(x, y)
        if settings.shift_m:
            east_m, north_m = settings.shift_m
            x, y = x + east_m / (METRES_PER_DEGREE * np.cos(np.radians(y))), y + north_m / METRES_PER_DEGREE
    return x, y


def is_known_system(crs: str) -> bool:
    try:
        return bool(_transformer(crs))
    except StcError:
        return False


@lru_cache
def _transformer(crs: str) -> "Transformer":
    import pyproj  # slow to load, and most traces are in degrees already

    try:
        return pyproj.Transformer.from_crs(crs, "EPSG:4326", always_xy=True)
    except pyproj.exceptions.ProjError:
        raise StcError(f"traces.crs: {crs} is not a known coordinate system. Check the EPSG code.") from None


def from_chinese(lon: Floats, lat: Floats, system: str) -> tuple[Floats, Floats]:
    """Undo `to_chinese`. The shift varies slowly, so three rounds bring the error down to centimetres."""
    true_lon, true_lat = lon, lat
    for _ in range(3):
        shifted_lon, shifted_lat = to_chinese(true_lon, true_lat, system)
        true_lon, true_lat = true_lon + lon - shifted_lon, true_lat + lat - shifted_lat
    return true_lon, true_lat


def to_chinese(lon: Floats, lat: Floats, system: str) -> tuple[Floats, Floats]:
    """WGS 84 to GCJ-02, the shifted system of Chinese maps, and on to Baidu's BD-09."""
    x, y = lon - 105, lat - 35

    def waves(value: Floats, *terms: tuple[float, float]) -> Floats:
        total: Floats = np.sum([size * np.sin(np.pi * rate * value) for size, rate in terms], axis=0)
        return total * 2 / 3

    ripple = waves(x, (20, 6), (20, 2))
    east = 300 + x + 2 * y + 0.1 * x * x + 0.1 * x * y + 0.1 * np.sqrt(np.abs(x)) + ripple
    east += waves(x, (20, 1), (40, 1 / 3), (150, 1 / 12), (300, 1 / 30))
    north = -100 + 2 * x + 3 * y + 0.2 * y * y + 0.1 * x * y + 0.2 * np.sqrt(np.abs(x)) + ripple
    north += waves(y, (20, 1), (40, 1 / 3), (160, 1 / 12), (320, 1 / 30))
    bulge = 1 - _ECCENTRICITY_SQUARED * np.sin(np.radians(lat)) ** 2
    lon = lon + np.degrees(east * np.sqrt(bulge) / (_AXIS_M * np.cos(np.radians(lat))))
    lat = lat + np.degrees(north * bulge**1.5 / (_AXIS_M * (1 - _ECCENTRICITY_SQUARED)))
    if system == "gcj02":
        return lon, lat
    radius = np.hypot(lon, lat) + 0.00002 * np.sin(lat * _BAIDU_FREQUENCY)
    angle = np.arctan2(lat, lon) + 0.000003 * np.cos(lon * _BAIDU_FREQUENCY)
    return radius * np.cos(angle) + 0.0065, radius * np.sin(angle) + 0.006
