"""An invented city: a bent street grid on two banks of a river, inside a ring freeway."""

import json
from dataclasses import dataclass, replace
from itertools import product
from pathlib import Path

import numpy as np
import shapely

from stc_pipeline.core.compiled import Array
from stc_pipeline.core.components import components
from stc_pipeline.demo.sizes import Size

# Empty country, in a zone whose clocks never change: a day's traffic then fits any date.
TIMEZONE = "Australia/Brisbane"
CENTRE = np.array([143.2, -24.9])
METRES_PER_DEGREE = np.array([101_032.0, 110_771.0])
LIMIT_KMH = {"motorway": 100, "motorway_link": 60, "primary": 60, "secondary": 50, "residential": 40}
NAME_STARTS = (
    "Alder",
    "Bram",
    "Cinder",
    "Dun",
    "Elm",
    "Fen",
    "Gar",
    "Hazel",
    "Kes",
    "Lark",
    "Mar",
    "Nor",
    "Ost",
    "Wren",
)
NAME_ENDS = ("by", "combe", "field", "gate", "holt", "mere", "stead", "wick")
RIVER_BLOCKS = 1.7
MEDIAN_M = 11.0  # from the ring's centre line to each carriageway
RAMP_M = 210.0  # along the ring, from an exit to its overpass
OVERPASS_M = 75.0  # from the ring's centre line to where the ramps end


@dataclass(frozen=True)
class Street:
    start: str
    end: str
    points: Array  # metres east and north of the centre
    name: str
    road_class: str
    is_oneway: bool = False

    def reversed(self) -> "Street":
        return replace(self, start=self.end, end=self.start, points=self.points[::-1])


def to_lonlat(metres: Array) -> Array:
    return np.asarray(CENTRE + metres / METRES_PER_DEGREE)


def to_metres(lonlat: Array) -> Array:
    return np.asarray((lonlat - CENTRE) * METRES_PER_DEGREE)


def write_city(path: Path, size: Size, rng: np.random.Generator) -> None:
    names = [start + end for start, end in product(NAME_STARTS, NAME_ENDS)]
    rng.shuffle(names)
    streets = _reachable(_grid(size, names, rng))
    streets += _ring(streets, size, names, rng)
    features = [
        {
            "type": "Feature",
            "properties": {
                "id": f"r{number:04d}",
                "from_node": street.start,
                "to_node": street.end,
                "name": street.name,
                "highway": street.road_class,
                "maxspeed": LIMIT_KMH[street.road_class],
                "oneway": "yes" if street.is_oneway else "no",
            },
            "geometry": {"type": "LineString", "coordinates": _coordinates(street)},
        }
        for number, street in enumerate(streets)
    ]
    rows = ",\n".join(json.dumps(feature) for feature in features)
    path.write_text(f'{{"type": "FeatureCollection", "features": [\n{rows}\n]}}\n', encoding="utf-8")


def _coordinates(street: Street) -> list[list[float]]:
    points = shapely.get_coordinates(shapely.simplify(shapely.linestrings(street.points), 0.7))
    return list(to_lonlat(points).round(7).tolist())


def _grid(size: Size, names: list[str], rng: np.random.Generator) -> list[Street]:
    """Laid out square, then bent: streets run straight downtown and curve along the river and in the suburbs."""
    n, middle, bank = size.n_lines, size.n_lines // 2, size.n_lines * 2 // 5 - (size.n_lines < 8)
    widths = size.block_m * rng.uniform(0.75, 1.25, (2, n)) * (0.7 + 0.65 * np.abs(np.linspace(-1, 1, n)))
    widths[1, bank + 1] = RIVER_BLOCKS * size.block_m
    axes = np.cumsum(widths, axis=1)
    axes -= (axes[:, :1] + axes[:, -1:]) / 2
    radius, river_y = axes[:, -1].mean(), axes[1, bank : bank + 2].mean()
    plan = np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1)
    remoteness = np.linalg.norm(plan, axis=-1) / radius
    plan += rng.normal(0, 0.07 * size.block_m, plan.shape) * remoteness[..., None] ** 2
    phases = rng.uniform(0, 2 * np.pi, 4)
    bearing = np.arctan2(plan[..., 1], plan[..., 0])
    is_built = remoteness < (1.03 + 0.07 * np.sin(3 * bearing + phases[3]) if n >= 8 else 1.3)

    def line(a: tuple[int, int], b: tuple[int, int], bow: float = 0.0) -> Array:
        along = np.linspace(0, 1, 13)[:, None]
        chord = plan[b] - plan[a]
        points = plan[a] + along * chord + bow * 4 * along * (1 - along) * chord[::-1] * (-1, 1)
        return np.asarray(_bent(points / radius, river_y / radius, phases) * radius)

    streets = []
    for axis, number in product((0, 1), range(n)):
        is_bank = axis == 0 and number in (bank, bank + 1)
        road_class = {0: "primary", 3: "secondary"}.get((number - middle - (axis == 0) * 2) % 6, "residential")
        road_class = "secondary" if is_bank and road_class == "residential" else road_class
        kind = "Quay" if is_bank else {"primary": "Avenue", "secondary": "Road", "residential": "Street"}[road_class]
        stem = names.pop()
        for step in range(n - 1):
            a, b = ((step, number), (step + 1, number)) if axis == 0 else ((number, step), (number, step + 1))
            is_bridge, is_minor = axis == 1 and step == bank, road_class == "residential"
            has_bridge = road_class == "primary" or number == middle + 3 or (n < 8 and number == 1)
            far = (remoteness[a] + remoteness[b]) / 2
            if not (is_built[a] and is_built[b]) or (is_bridge and not has_bridge):
                continue
            if is_minor and n >= 8 and rng.random() < 0.05 + 0.25 * far**2:  # larger blocks, parks and dead ends
                continue
            bow = rng.uniform(-0.2, 0.2) if is_minor and not is_bridge and rng.random() < far - 0.45 else 0.0
            name = f"{stem} {'Bridge' if is_bridge else kind}"
            is_oneway = is_minor and not is_bridge and far < (0.45 if n >= 8 else 0.7)
            street = Street(_node(a), _node(b), line(a, b, bow), name, road_class, bool(is_oneway))
            streets.append(street.reversed() if is_oneway and number % 2 else street)
    for side in (-1, 1) if n >= 8 else ():  # two boulevards cut across the blocks, one on each bank
        name = f"{names.pop()} Boulevard"
        a = (middle, bank + (side > 0))
        while min(b := (a[0] - side, a[1] + side)) >= 0 and max(b) < n and is_built[b]:
            streets.append(Street(_node(a), _node(b), line(a, b), name, "primary"))
            a = b
    return streets


def _node(cell: tuple[int, int]) -> str:
    return f"n{cell[0]:02d}{cell[1]:02d}"


def _bent(points: Array, river_y: float, phases: Array) -> Array:
    x, y = points.T
    meander = 0.11 * np.sin(4.2 * x + phases[0]) * np.exp(-(((y - river_y) / 0.42) ** 2))
    x, y = x + 0.06 * np.sin(2.6 * y + phases[1]), y + meander + 0.04 * np.sin(2.1 * x + phases[2])
    turn = 0.2 + 0.16 * (x**2 + y**2)
    return np.column_stack([1.12 * (x * np.cos(turn) - y * np.sin(turn)), 0.92 * (x * np.sin(turn) + y * np.cos(turn))])


def _reachable(streets: list[Street]) -> list[Street]:
    """Only streets that can be both reached and left, so that every trip has a route."""
    names, nodes = np.unique([(street.start, street.end) for street in streets], return_inverse=True)
    nodes = nodes.reshape(-1, 2)
    arcs = np.concatenate([nodes, nodes[[not street.is_oneway for street in streets], ::-1]])
    group = components(len(names), arcs[:, 0], arcs[:, 1], "strong")
    is_kept = (group[nodes] == np.bincount(group).argmax()).all(axis=1)
    return [street for street, keep in zip(streets, is_kept, strict=True) if keep]


def _ring(grid: list[Street], size: Size, names: list[str], rng: np.random.Generator) -> list[Street]:
    """Two carriageways round the built area, with a diamond interchange where a main road comes out."""
    built = shapely.convex_hull(shapely.multipoints(np.concatenate([street.points for street in grid])))
    rounding = 0.2 * size.n_lines * size.block_m
    outline = built.buffer(-rounding).buffer(rounding + 1.3 * size.block_m, quad_segs=32)
    ring = shapely.orient_polygons(outline).exterior  # anticlockwise

    def beside(distances: Array, outward_m: Array | float) -> Array:
        before, at, after = (
            shapely.get_coordinates(shapely.line_interpolate_point(ring, (distances + step) % ring.length))
            for step in (-40, 0, 40)
        )
        normal = (after - before)[:, ::-1] * (1, -1)
        return np.asarray(at + normal / np.linalg.norm(normal, axis=1, keepdims=True) * np.reshape(outward_m, (-1, 1)))

    exits = _exits(grid, ring, size.n_interchanges)
    streets, freeway = [], f"{names.pop()} Ring"
    for number, (at, feeder) in enumerate(exits):
        following = (number + 1) % len(exits)
        next_at = at + (exits[following][0] - at) % ring.length
        inner, outer = beside(np.array([at, at]), np.array([-OVERPASS_M, OVERPASS_M]))
        village = beside(np.array([at + rng.uniform(-90, 90)]), OVERPASS_M + 1.4 * size.block_m)[0]
        stops = {feeder.end: feeder.points[-1], f"i{number}": inner, f"o{number}": outer, f"v{number}": village}
        for start, end in zip(stops, list(stops)[1:], strict=False):
            streets.append(Street(start, end, np.array([stops[start], stops[end]]), feeder.name, "primary"))
        for side, sign in (("o", 1), ("i", -1)):
            head, before, after = f"{side}{number}", f"{side}{number}a", f"{side}{number}b"
            flare = MEDIAN_M + (OVERPASS_M - MEDIAN_M) * np.sin(np.linspace(0, np.pi / 2, 12)) ** 2
            for start, end, span, outward_m, road_class in (
                (before, after, (at - RAMP_M, at + RAMP_M, 12), MEDIAN_M, "motorway"),
                (after, f"{side}{following}a", (at + RAMP_M, next_at - RAMP_M, 80), MEDIAN_M, "motorway"),
                (before, head, (at - RAMP_M, at, 12), flare, "motorway_link"),
                (head, after, (at, at + RAMP_M, 12), flare[::-1], "motorway_link"),
            ):
                name = freeway if road_class == "motorway" else f"{feeder.name} Ramp"
                street = Street(start, end, beside(np.linspace(*span), sign * outward_m), name, road_class, True)
                streets.append(street if sign > 0 else street.reversed())
    return streets


def _exits(grid: list[Street], ring: shapely.LinearRing, count: int) -> list[tuple[float, Street]]:
    """Evenly spread places along the ring, each with the street that ends nearest it; main roads are preferred."""
    streets = [way for street in grid for way in (street, street.reversed())]
    ends = shapely.points([street.points[-1] for street in streets])
    places, gaps = shapely.line_locate_point(ring, ends), shapely.distance(ring, ends)
    is_outward = shapely.distance(ring, shapely.points([street.points[-3] for street in streets])) > gaps + 15
    cost = 3 * gaps + 300 * ~is_outward + 500 * np.array([street.road_class == "residential" for street in streets])
    exits = []
    for target in (np.arange(count) + 0.5) * ring.length / count:
        aside = np.abs(places - target)
        best = int(np.argmin(cost + 0.3 * aside + 1e6 * (aside > ring.length / count / 2 - 1.5 * RAMP_M)))
        exits.append((float(places[best]), streets[best]))
    return exits
