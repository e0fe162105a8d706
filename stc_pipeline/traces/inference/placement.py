"""Whether positions lie on the road network, and if not, why."""

from typing import NamedTuple

import numpy as np
import numpy.typing as npt
import shapely

from stc_pipeline.core.units import METRES_PER_DEGREE
from stc_pipeline.traces.inference.coordinates import from_chinese
from stc_pipeline.traces.inference.values import Flags, Floats

SAMPLE_POINTS = 1500
FEWEST_POINTS = 30  # fewer can be made to fit some road by chance
NEAR_M = 50
BESIDE_M, FEWEST_BESIDE = 100, 5
NOISE_M = 10
CELL_M = 8
CELLS = 1024
LARGEST_OFFSET_M = 1600  # BD-09 is off by up to about 1.4 km
REACHES_M = (80, 400, LARGEST_OFFSET_M)
SMALLEST_OFFSET_M = 15  # less is the width of a road
CLEAR_GAIN = 1.25
CHINA = (73, 18, 136, 54)
SYSTEMS = {"gcj02": "GCJ-02", "bd09": "BD-09"}


class Placement(NamedTuple):
    share_near: float
    warning: str | None


class _Roads:
    """The network in metres from its centre. Points are rows of longitude and latitude."""

    def __init__(self, lines: npt.NDArray[np.object_]) -> None:
        self.low, self.high = shapely.total_bounds(lines).reshape(2, 2)
        self.centre = (self.low + self.high) / 2
        self.scale = METRES_PER_DEGREE * np.array([np.cos(np.radians(self.centre[1])), 1])
        self.tree = shapely.STRtree(shapely.transform(lines, self.metres))

    def metres(self, points: Floats) -> Floats:
        result: Floats = (points - self.centre) * self.scale
        return result

    def covers(self, points: Floats, margin_m: float) -> Flags:
        margin = margin_m / self.scale
        return np.asarray(((points >= self.low - margin) & (points <= self.high + margin)).all(axis=1))

    def distances_m(self, points: Floats, reach_m: float = NEAR_M) -> Floats:
        """Infinite beyond the reach."""
        places = shapely.points(self.metres(points))
        (found, _), metres = self.tree.query_nearest(places, reach_m, return_distance=True, all_matches=False)
        result = np.full(len(points), np.inf)
        result[found] = metres
        return result

    def fit(self, points: Floats) -> float:
        """1 if every point is on a road, 0 if none is near one."""
        return float(np.exp(-0.5 * (self.distances_m(points) / NOISE_M) ** 2).mean())


def place(points: Floats, lines: npt.NDArray[np.object_], *, is_wgs84: bool) -> Placement:
    """Compare a sample of positions with the network's lines, both as longitude and latitude."""
    roads = _Roads(lines)
    share = float(np.isfinite(roads.distances_m(_thinned(points))).mean())
    # A parked vehicle counts once, however long it stands off the road.
    distinct = points[np.unique(np.round(roads.metres(points) / NOISE_M) @ [1, 1j], return_index=True)[1]]
    return Placement(share, _offset_warning(distinct, roads, is_wgs84) or _miss_warning(points, roads, share))


def _thinned(points: Floats) -> Floats:
    return points[:: len(points) // SAMPLE_POINTS + 1]


def _miss_warning(points: Floats, roads: _Roads, share: float) -> str | None:
    if share >= 0.5:
        return None
    if roads.covers(points, NEAR_M).any():
        return (
            f"most traces miss the network: only {share:.0%} of the sampled positions lie within {NEAR_M} m of a road. "
            "The rest will stay unmatched; a network that covers more of the area would use them."
        )
    lon, lat = np.median(points, axis=0)
    return (
        f"the traces miss the network: they lie around longitude {lon:.3f}, latitude {lat:.3f}, and it lies around "
        f"{roads.centre[0]:.3f}, {roads.centre[1]:.3f}. Check that both cover the same place, and check traces.crs."
    )


def _offset_warning(points: Floats, roads: _Roads, is_wgs84: bool) -> str | None:
    # A correct trace is on the roads wherever it is near them, however far it goes on beyond the map.
    metres = roads.distances_m(_thinned(points[roads.covers(points, BESIDE_M)]), BESIDE_M)
    metres = metres[np.isfinite(metres)]
    fit_nearby = float(np.exp(-0.5 * (metres / NOISE_M) ** 2).mean()) if len(metres) >= FEWEST_BESIDE else 0.0
    # Points outside would gain from any shift that brings them in, so they count only if there are no others.
    inside = points[roads.covers(points, NEAR_M)]
    points = _thinned(inside if len(inside) >= FEWEST_POINTS else points[roads.covers(points, LARGEST_OFFSET_M)])
    if len(points) < FEWEST_POINTS:
        return None
    to_beat = max(CLEAR_GAIN * roads.fit(points), CLEAR_GAIN * fit_nearby, 0.45)
    if to_beat >= 1:
        return None
    shifts_m = _best_shifts_m(roads.metres(points), roads.tree)
    fits = [roads.fit(points + shift_m / roads.scale) for shift_m in shifts_m]
    # On a regular grid a shift by whole blocks fits as well, so the smallest of the good ones is taken.
    shift_m, shifted_fit = next(pair for pair in zip(shifts_m, fits, strict=True) if pair[1] >= 0.85 * max(fits))
    if is_wgs84 and shapely.intersects_xy(shapely.box(*CHINA), *roads.centre):
        for system, name in SYSTEMS.items():
            if roads.fit(np.column_stack(from_chinese(points[:, 0], points[:, 1], system))) > max(
                to_beat, 0.9 * shifted_fit
            ):
                return (
                    f"the traces sit at an offset from the network, and fit it when read as {name}. "
                    f'Set traces.crs = "{system}".'
                )
    if shifted_fit <= to_beat or np.hypot(*shift_m) < SMALLEST_OFFSET_M:
        return None
    east, north = np.rint(shift_m).astype(int)
    return (
        f"the traces sit at a steady offset of about {np.hypot(east, north):.0f} m from the network, as if on another "
        f"datum. Check traces.crs and network.crs, or move them onto it by adding [{east}, {north}] to traces.shift_m."
    )


def _best_shifts_m(points_m: Floats, tree: shapely.STRtree) -> list[Floats]:
    """Within each reach, the shift that lays most points on roads: a peak of the two pictures' cross-correlation."""
    half_m = CELLS * CELL_M / 2
    middle = points_m[np.abs(points_m - np.median(points_m, axis=0)).sum(axis=1).argmin()]

    def spectrum(places: Floats, reach_m: float) -> npt.NDArray[np.complex128]:
        cells = ((places[(np.abs(places - middle) < reach_m).all(axis=1)] - middle + half_m) // CELL_M).astype(int)
        picture = np.zeros((CELLS, CELLS), dtype=np.float32)
        picture[cells[:, 0], cells[:, 1]] = 1
        return np.fft.rfft2(picture)

    lines = tree.geometries[tree.query(shapely.box(*(middle - half_m), *(middle + half_m)))]
    on_roads = shapely.get_coordinates(shapely.segmentize(lines, CELL_M))
    frequency_squared = np.fft.fftfreq(CELLS, CELL_M)[:, None] ** 2 + np.fft.rfftfreq(CELLS, CELL_M) ** 2
    blur = np.exp(-2 * np.pi**2 * NOISE_M**2 * frequency_squared, dtype=np.float32)
    overlap = np.fft.irfft2(spectrum(on_roads, half_m) * spectrum(points_m, half_m - LARGEST_OFFSET_M).conj() * blur)
    shifts_m = []
    for reach_m in REACHES_M:
        steps = np.arange(-reach_m // CELL_M, reach_m // CELL_M + 1)
        window = overlap[np.ix_(steps, steps)]
        shifts_m.append((CELL_M * steps[list(np.unravel_index(window.argmax(), window.shape))]).astype(float))
    return shifts_m
