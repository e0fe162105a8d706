"""How much length `lay` puts on the right road and direction, between two differently cut maps of one town.

Both maps must come from OpenStreetMap. The truth is then known without a search: two points that follow each other
in both maps are the same piece of road. The lines are then redrawn, as another survey would have them.
"""

import argparse
from pathlib import Path

import numpy as np
import polars as pl
import shapely
from scipy.sparse import csr_array
from scipy.spatial import KDTree

from stc_pipeline.config.network import NetworkSettings
from stc_pipeline.network.geometry import EARTH_RADIUS_M, on_globe
from stc_pipeline.network.overlay import lay
from stc_pipeline.network.read import read_network
from stc_pipeline.network.roads import Array, lines_of

SAME_NODE_M = 0.05
DEGREES_A_METRE = np.degrees(1 / EARTH_RADIUS_M)
TARGET = 0.95


def pieces(lines: Array, nodes: KDTree) -> pl.DataFrame:
    """Each straight piece between two of the nodes."""
    lonlat, line = shapely.get_coordinates(lines, return_index=True)
    points = on_globe(lonlat)
    node = nodes.query(points, distance_upper_bound=SAME_NODE_M)[1]
    at = np.flatnonzero((line[1:] == line[:-1]) & (np.maximum(node[1:], node[:-1]) < nodes.n))
    metres = np.linalg.norm(points[at + 1] - points[at], axis=1)
    return pl.DataFrame({"line": line[at], "start": node[at], "end": node[at + 1], "metres": metres})


def true_metres(lines: Array, roads: Array) -> csr_array:
    nodes = KDTree(on_globe(np.unique(shapely.get_coordinates(roads), axis=0)))
    theirs = pieces(roads, nodes).unique(["start", "end"], keep="first").select("start", "end", road="line")
    both = pieces(lines, nodes).join(theirs, on=["start", "end"])
    return csr_array((both["metres"].to_numpy(), both["line", "road"].to_numpy().T), (len(lines), len(roads)))


def redrawn(lines: Array, shift_m: float) -> Array:
    """Simplified to 2 m, moved north-east, and with each point off by a third of that shift on each axis."""
    lines = shapely.simplify(lines, 2 * DEGREES_A_METRE)
    nodes, node = np.unique(shapely.get_coordinates(lines), axis=0, return_inverse=True)
    moves_m = np.random.default_rng(0).normal(shift_m / np.sqrt(2), shift_m / 3, nodes.shape)
    moves_m[:, 0] /= np.cos(np.radians(nodes[:, 1]))
    return shapely.set_coordinates(lines, (nodes + moves_m * DEGREES_A_METRE)[node])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("maps", type=Path, nargs=2)
    paths = parser.parse_args().maps
    maps = [(path.name, lines_of(read_network(path, NetworkSettings()).segments)) for path in paths]
    print(f"| Lines | Length with a truth | Moved by | Right (target {TARGET:.0%}) | Wrong |")
    print("|---" * 5 + "|")
    for (name, lines), (_, roads) in (maps, maps[::-1]):
        truth, length_m = true_metres(lines, roads), lay(lines, roads).line_m
        known = np.flatnonzero(truth.sum(axis=1) > 0.99 * length_m)
        for shift_m in (0, 3, 6):
            overlay = lay(redrawn(lines, shift_m) if shift_m else lines, roads)
            placed = csr_array(overlay.shared_m * (length_m / overlay.line_m)[:, None])
            right = placed[known].minimum(truth[known]).sum() / length_m[known].sum()
            wrong = placed[known].sum() / length_m[known].sum() - right
            share = length_m[known].sum() / length_m.sum()
            print(f"| {name} | {share:.0%} | {shift_m} m | {right:.1%} | {wrong:.1%} |")


if __name__ == "__main__":
    main()
