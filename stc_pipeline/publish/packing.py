"""A day's arrays, small enough for a page. page/data.js undoes this."""

import base64
import json
import zlib
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import polars as pl
import shapely
from numpy.typing import NDArray

from stc_pipeline.core.units import METRES_PER_DEGREE
from stc_pipeline.publish.day import PublishedDay, Speeds, mean_speed

Plane = NDArray[np.uint8]
UNITS_PER_METRE = 10
SIMPLIFY_M = 0.5


def pack_json(value: object) -> str:
    return pack_text(json.dumps(value))


def pack_text(text: str) -> str:
    """In base64 nothing that a user wrote can be taken for markup."""
    return base64.b64encode(zlib.compress(text.encode())).decode()


def pack_planes(day: PublishedDay, step: int) -> dict[str, str]:
    """A byte for each segment and frame, where a frame is `step` intervals."""
    starts = range(0, day.axes.shape[0], step)

    def whole_kmh(speeds: Speeds) -> Plane:
        return np.array([_byte(mean_speed(speeds[start : start + step])) for start in starts])

    planes = {
        "speed": whole_kmh(day.speeds),
        "source": np.minimum.reduceat(day.source, starts, axis=0),
        **_measurements(day, step, len(starts)),
    }
    if day.band:
        # The widths change less than the ends do. Bytes wrap around, here and in the page.
        planes["below"] = planes["speed"] - whole_kmh(day.band[0])
        planes["above"] = whole_kmh(day.band[1]) - planes["speed"]
    with ThreadPoolExecutor() as pool:
        return dict(zip(planes, pool.map(pack_plane, planes.values()), strict=True))


def pack_speeds(speeds: Speeds) -> str:
    return pack_plane(_byte(speeds))


def pack_band(speeds: Speeds, low: Speeds, high: Speeds) -> dict[str, str]:
    return {"below": pack_plane(_byte(speeds) - _byte(low)), "above": pack_plane(_byte(high) - _byte(speeds))}


def _byte(values: Speeds) -> Plane:
    return np.clip(np.rint(values), 0, 255).astype(np.uint8)


def _measurements(day: PublishedDay, step: int, n_frames: int) -> dict[str, Plane]:
    vehicles = pl.col("n_vehicles")
    cells = day.measurements.group_by("segment", frame=pl.col("interval") // step).agg(
        measured=(pl.col("speed_kmh") * vehicles).sum() / vehicles.sum(), vehicles=vehicles.sum()
    )
    planes = {name: np.zeros((n_frames, day.axes.shape[1]), np.uint8) for name in ("measured", "vehicles")}
    for name, plane in planes.items():
        plane[cells["frame"].to_numpy(), cells["segment"].to_numpy()] = _byte(cells[name].to_numpy())
    return planes


def pack_plane(plane: Plane) -> str:
    """Segment after segment, each byte as its difference from the last: mostly runs and small numbers."""
    changes = np.diff(plane.T.ravel(), prepend=np.uint8(0))
    deflate = zlib.compressobj(strategy=zlib.Z_RLE)
    return base64.b64encode(deflate.compress(changes.tobytes()) + deflate.flush()).decode()


def pack_lines(geometry: pl.Series, origin: dict[str, float] | None = None) -> dict[str, object]:
    """Points on a flat map with y running down, each as its step from the last. `origin` is that of other lines."""
    lines = shapely.from_wkb(geometry.to_numpy())
    degrees = shapely.get_coordinates(lines)
    west, middle = degrees[0, 0], (degrees[:, 1].min() + degrees[:, 1].max()) / 2
    if origin:
        west, middle = origin["lon"], origin["lat"]

    def flatten(points: NDArray[np.float64]) -> NDArray[np.float64]:
        # Measured from one of the network's own points, so that it may lie across the 180th meridian.
        east = ((points[:, 0] - west + 180) % 360 - 180) * np.cos(np.radians(middle))
        return np.column_stack([east * METRES_PER_DEGREE, (middle - points[:, 1]) * METRES_PER_DEGREE])

    flat = shapely.simplify(shapely.transform(lines, flatten), SIMPLIFY_M)
    points = np.rint(shapely.get_coordinates(flat) * UNITS_PER_METRE).astype(np.int64)
    return {
        "unitsPerMetre": UNITS_PER_METRE,
        "origin": {"lon": float(west), "lat": float(middle), "metresPerDegree": METRES_PER_DEGREE},
        "counts": shapely.get_num_points(flat).tolist(),
        "steps": np.diff(points, axis=0, prepend=0).ravel().tolist(),
    }
