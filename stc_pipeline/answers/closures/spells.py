"""The spells in which a segment had next to none of its passes, while vehicles came up to it and turned off."""

import numpy as np
import polars as pl
import scipy

from stc_pipeline.answers.closures.joining import touching_spells
from stc_pipeline.answers.closures.usual import UsualTraffic, metres_by, surroundings
from stc_pipeline.core.clock import DayGrid
from stc_pipeline.core.compiled import Array
from stc_pipeline.core.ragged import spread
from stc_pipeline.network.graph import Graph, Roads
from stc_pipeline.stc.fleet.constants import SLOT_S

EVIDENCE = ["segment", "interval", "pass_distance_m", "pass_time_s"]
# A closed road keeps about this part of its passes, since the way between two records is sometimes guessed wrongly.
PART_LEFT = 0.03
# The log likelihood ratio of "closed" to "open" that begins a spell, and that ends one. It takes about ten missing
# passes, or four that are made.
SURE = 10.0
# A closure is believed if one of its segments kept no more than this part of its passes, and this many vehicles
# turned off before it. Where a fleet merely changes its habits, few of its vehicles come up to the road at all.
MOST_LEFT, FEWEST_TURNED_OFF = 0.1, 22.0
# A road is jammed, and not closed, if vehicles stood on it for this share of the spell. They stand once they take
# this many times as long as at the limit.
JAMMED_SHARE, STANDING_FACTOR = 0.1, 3
# A road has only ceased to be a detour if the open way between its ends takes this part of its time, or less.
SHORTCUT_PART = 2 / 3


def closed_spells(roads: Roads, usual: UsualTraffic, evidence: pl.DataFrame, grid: DayGrid) -> pl.DataFrame:
    """A row for each segment and spell. `evidence` has the columns EVIDENCE of probe_evidence.

    `is_over` says whether vehicles have been seen to pass again.
    """
    graph, watched = roads.graph, usual.segments
    driven_m = metres_by(evidence, pl.col("interval"), (len(roads), grid.n_intervals))
    passes = scipy.sparse.diags_array(1 / np.maximum(graph.length_m, 1), dtype=np.float32) @ driven_m
    seen = passes[watched].toarray()
    expected = surroundings(roads).metres(driven_m, watched) * usual.passes_per_m[:, grid.clock_s() // SLOT_S]
    row, first, end, is_over = _spells(_log_ratio(seen, expected))
    is_during = (first[:, None] <= np.arange(grid.n_intervals)) & (np.arange(grid.n_intervals) < end[:, None])
    n_passes, n_expected = (np.sum(counts[row], axis=1, where=is_during) for counts in (seen, expected))
    feeders = _feeders(graph, watched[row])
    n_came, n_due = (
        np.sum(counts, axis=1, where=is_during)
        for counts in ((feeders @ passes).toarray(), feeders[:, watched] @ expected)
    )
    # Of the vehicles that came up to the segment, its usual share would have driven on.
    n_turned_off = n_expected * np.minimum(n_came / np.maximum(n_due, n_expected), 1) - n_passes
    segment = watched[row]
    cells = evidence["segment", "interval"].to_numpy().T
    spent_s = scipy.sparse.csr_array((evidence["pass_time_s"].to_numpy(), cells), driven_m.shape)
    stood_s = np.sum(spent_s[segment].toarray(), axis=1, where=is_during)
    stood_s -= STANDING_FACTOR * n_passes * graph.length_m[segment] / graph.limit_ms[segment]
    is_empty = (n_passes <= MOST_LEFT * n_expected) & (stood_s < JAMMED_SHARE * (end - first) * grid.interval_s)
    spells = pl.DataFrame(
        {
            "segment": segment.astype(np.int32),
            "started_at": grid.start_us + first * grid.interval_us,
            "ended_at": grid.start_us + end * grid.interval_us,
            "is_over": is_over,
            "n_passes": n_passes,
            "expected_passes": n_expected,
            "n_turned_off": n_turned_off * is_empty,
        }
    )
    spells = spells.with_columns(pl.col("started_at", "ended_at").cast(pl.Datetime("us", "UTC")))
    spells = spells.with_columns(closure=touching_spells(graph, spells))
    likely = spells.filter(pl.col("n_turned_off").max().over("closure") >= FEWEST_TURNED_OFF)
    believed = [rows for rows in likely.partition_by("closure") if not _was_a_detour(graph, rows)]
    return pl.concat([spells.clear(), *believed]).drop("n_turned_off", "closure")


def _log_ratio(seen: Array, expected: Array) -> Array:
    """How much better PART_LEFT of the expected passes explains a Poisson count than all of them do."""
    return np.asarray(np.float32(np.log(PART_LEFT)) * seen + (1 - PART_LEFT) * expected)


def _spells(log_ratios: Array) -> tuple[Array, Array, Array, Array]:
    """The likeliest spells by Viterbi's method: each one's row, first interval and end, and whether it is over.

    A time without any driving, such as a night, neither begins a spell nor ends one.
    """
    total = np.cumsum(log_ratios, axis=1)
    rows = np.flatnonzero(np.max(total - np.minimum.accumulate(total, axis=1).clip(max=0), axis=1) > SURE)
    leads = np.full((log_ratios.shape[1] + 2, len(rows)), -SURE)
    for at, ratios in enumerate(log_ratios[rows].T, 1):
        leads[at] = leads[at - 1].clip(-SURE, 0) + ratios
    is_closed = leads > 0
    for at in range(len(leads) - 2, 0, -1):
        is_closed[at] |= is_closed[at + 1] & (leads[at] > -SURE)
    changes = np.diff(is_closed.T.astype(np.int8))
    (row, first), end = np.nonzero(changes > 0), np.nonzero(changes < 0)[1]
    last_open = len(leads) - 2 - np.argmax(leads[-2::-1] <= -SURE, axis=0)
    return rows[row], first, end, last_open[row] > end


def _feeders(graph: Graph, segments: Array) -> "scipy.sparse.csr_array":
    """[one of `segments`, segment]: those that lead into it, other than its own other direction."""
    one, at = spread(graph.entering_start, graph.tail[segments])
    is_feeder = (graph.entering[at] != graph.twin[segments][one]).astype(np.float32)
    return scipy.sparse.csr_array((is_feeder, (one, graph.entering[at])), (len(segments), len(graph.tail)))


def _was_a_detour(graph: Graph, spells: pl.DataFrame) -> bool:
    """When a closure ends, the way round it loses its traffic, and so looks closed itself."""
    spells = spells.sort("n_turned_off", descending=True, maintain_order=True)
    # The way that the missing vehicles used to take: on from the surest segment, and back from it.
    others = spells.filter(pl.col("expected_passes") >= pl.col("expected_passes").first() / 2)["segment"].to_list()
    way = [others.pop(0)]
    for near, far in ((graph.tail, graph.head), (graph.head, graph.tail)):
        while onwards := [one for one in others if near[one] == far[way[-1]] and graph.twin[one] not in way]:
            way.append(others.pop(others.index(onwards[0])))
        way.reverse()
    time_s = graph.length_m / graph.limit_ms
    open_s = time_s.copy()
    open_s[spells["segment"].to_numpy()] = np.inf
    turns = open_s[graph.leaving], graph.head[graph.leaving], graph.leaving_start.astype(np.int32)
    network = scipy.sparse.csr_array(turns, (len(graph.leaving_start) - 1,) * 2)
    reached_s = scipy.sparse.csgraph.dijkstra(
        network, indices=graph.tail[way[0]], limit=SHORTCUT_PART * time_s[way].sum()
    )
    return bool(0 < reached_s[graph.head[way[-1]]] < np.inf)  # a ring has no way round
