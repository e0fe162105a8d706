"""Junctions: from the file's node columns where they agree with the geometry, else from where lines end."""

import numpy as np
import polars as pl
import scipy
import shapely

from stc_pipeline.config.network import NetworkSettings
from stc_pipeline.core.components import components
from stc_pipeline.network.geometry import end_points, in_pieces, lengths_m, on_globe
from stc_pipeline.network.roads import Array, Findings, counted, lines_of, wkb_of

NODE_RADIUS_M = 40.0  # some tools end their lines at the edge of a junction, not at its centre
MIN_LENGTH_M = 0.001
UNSPLIT_SHARE = 0.1


def node_numbers(roads: pl.DataFrame) -> tuple[pl.Series, Array, Array]:
    """The nodes' names in order, and each row's start and end as positions among them."""
    ends = pl.concat([roads["from_node"], roads["to_node"]])
    numbers = ends.rank("dense").to_numpy().astype(np.int64) - 1
    return ends.unique().sort(), numbers[: roads.height], numbers[roads.height :]


def split_at_shared_points(roads: pl.DataFrame, settings: NetworkSettings, findings: Findings) -> pl.DataFrame:
    """Exports of whole OpenStreetMap ways run through their junctions, which shows as lines ending amid others."""
    if settings.split_lines is False:
        return roads
    points, owner = shapely.get_coordinates(shapely.remove_repeated_points(lines_of(roads)), return_index=True)
    place = _places(points)
    is_first, is_last = np.diff(owner, prepend=-1) != 0, np.diff(owner, append=-1) != 0
    is_end = is_first | is_last
    # The two directions of one street share every point; at a junction, more than two ways lead off.
    steps = np.column_stack([place[:-1], place[1:]])[~is_last[:-1]]
    degree = np.bincount(np.unique(np.sort(steps, axis=1), axis=0).ravel(), minlength=len(points))
    is_cut = ~is_end & (degree[place] > 2)
    if not is_cut.any():
        return roads
    if not settings.split_lines and np.isin(place[is_end], place[is_cut]).mean() < UNSPLIT_SHARE:
        labels = roads["label"].gather(owner[is_cut])
        findings.warn_about(labels, "left whole though another meets it midway (network.split_lines cuts there)")
        return roads
    findings.notes.append(f"Lines cut at {counted(len(np.unique(place[is_cut])), 'junction')} that they ran through")
    index = np.repeat(np.arange(len(points)), 1 + is_cut)
    is_start = is_first[index] | (np.diff(index, prepend=-1) == 0)
    pieces = shapely.linestrings(points[index], indices=np.cumsum(is_start) - 1)
    return in_pieces(roads, pieces, owner[index[is_start]])


def check_nodes(roads: pl.DataFrame, findings: Findings) -> pl.DataFrame:
    """Turn lines drawn against their nodes, and forget nodes that lie elsewhere than a line's end."""
    lines, n = lines_of(roads), roads.height
    nodes, points = pl.concat([roads["from_node"], roads["to_node"]]), end_points(lines)
    is_turned = _is_drawn_backwards(nodes, points)
    lines[is_turned] = shapely.reverse(lines[is_turned])
    points = end_points(lines)
    is_astray = np.linalg.norm(on_globe(points) - on_globe(_node_positions(nodes, points)), axis=1) > NODE_RADIUS_M
    is_wrong = is_astray[:n] | is_astray[n:]
    if is_wrong.sum() > max(n / 2, 10):
        raise findings.error(
            f"the nodes of {is_wrong.mean():.0%} of its rows are not where their lines end",
            'Set network.from_column and network.to_column to the right columns, or to "" to join lines by their ends',
        )
    findings.warn_about(
        roads["label"].filter(is_turned), "drawn from end node to start node, against the geometry (nodes followed)"
    )
    findings.warn_about(
        roads["label"].filter(is_wrong), "with a node that contradicts the geometry (joined where the line ends)"
    )
    return roads.with_columns(
        wkb_of(lines) if is_turned.any() else pl.col("geometry"),
        from_node=pl.when(pl.Series(~is_astray[:n])).then("from_node"),
        to_node=pl.when(pl.Series(~is_astray[n:])).then("to_node"),
    )


def join_by_end_points(roads: pl.DataFrame, snap_m: float) -> pl.DataFrame:
    """Give each end without a node that of the ends at the same place, or a new one named after the place."""
    nodes = pl.concat([roads["from_node"], roads["to_node"]])
    if not nodes.has_nulls():
        return roads
    points = end_points(lines_of(roads))
    _, first, place = np.unique(_places(points), return_index=True, return_inverse=True)
    pairs = scipy.spatial.KDTree(on_globe(points[first])).query_pairs(snap_m, output_type="ndarray")
    names = pl.Series([f"{lon:.7f},{lat:.7f}" for lon, lat in (points[first].round(7) + 0.0).tolist()])
    ends = pl.DataFrame({"node": nodes, "place": names.gather(place), "group": components(len(first), *pairs.T)[place]})
    nodes = ends.select(pl.coalesce("node", pl.col("node").min().over("group"), pl.col("place").min().over("group")))[
        "node"
    ]
    return roads.with_columns(from_node=nodes[: roads.height], to_node=nodes[roads.height :])


def without_zero_lengths(roads: pl.DataFrame, findings: Findings) -> pl.DataFrame:
    """Adds `length_m`. A road of no length still connects its nodes, so they become one."""
    roads = roads.with_columns(length_m=lengths_m(lines_of(roads)))
    is_point = roads["length_m"].to_numpy() < MIN_LENGTH_M
    if not is_point.any():
        return roads
    names, start, end = node_numbers(roads)
    group = components(len(names), start[is_point], end[is_point])
    names = names.gather(np.unique(group, return_index=True)[1][group])
    findings.warn_about(roads["label"].filter(is_point), "of zero length merged into a junction")
    return roads.with_columns(from_node=names.gather(start), to_node=names.gather(end)).filter(~is_point)


def _places(points: Array) -> Array:
    """The same number for points that agree to seven decimals, about a centimetre."""
    grid = np.rint(points * 1e7).astype(np.int64)
    return np.unique(grid[:, 0] * 2**31 + grid[:, 1], return_inverse=True)[1]


def _is_drawn_backwards(nodes: pl.Series, points: Array) -> Array:
    """A node lies at the one place that most of its lines share, whichever of their ends that is."""
    n, place = len(points) // 2, _places(points)
    other_end = np.roll(place, n)
    ends = pl.DataFrame({"node": nodes, "place": place, "other": other_end}).with_row_index()
    touched = pl.concat([ends.select("index", "node", "place"), ends.select("index", "node", place="other")]).unique()
    is_best = pl.col("len") == pl.col("len").max().over("node")
    best = touched.drop_nulls().group_by("node", "place").len().filter(is_best).filter(pl.col("node").is_unique())
    found = nodes.replace_strict(best["node"], best["place"], default=-1, return_dtype=pl.Int64).to_numpy()
    agrees, opposes = found == place, (found == other_end) & (place != other_end)
    return np.asarray((opposes[:n] | opposes[n:]) & ~(agrees[:n] | agrees[n:]))


def _node_positions(nodes: pl.Series, points: Array) -> Array:
    """For each end, where most ends with its node lie; in a tie, the place that fewest other nodes claim."""
    ends = pl.DataFrame({"node": nodes, "place": _places(points)}).with_row_index()
    ends = ends.with_columns(votes=pl.len().over("node", "place"), rivals=pl.col("node").n_unique().over("place"))
    best = ends.sort("votes", "rivals", "place", descending=[True, False, False]).unique("node", keep="first")
    best = best.drop_nulls("node")
    index = nodes.replace_strict(best["node"], best["index"], default=ends["index"], return_dtype=pl.Int64)
    return np.asarray(points[index.to_numpy()])
