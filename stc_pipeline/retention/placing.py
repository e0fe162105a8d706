"""Carry a forgotten day's tables onto a new map. Each copy is made from the original, so errors do not add up."""

import glob
from datetime import date
from functools import lru_cache
from pathlib import Path

import duckdb
import polars as pl
import shapely

from stc_pipeline.core.errors import StcError
from stc_pipeline.network.overlay import lay
from stc_pipeline.retention import maps
from stc_pipeline.sql.runner import open_session, write_table
from stc_pipeline.store.catalog import quote_name, quote_text
from stc_pipeline.store.partitions import ROADS, Store

# A new segment takes over a past if at least this share of it lies on the old map.
LEAST_FOUND_SHARE = 0.5
# The tables whose rows are cut and joined as the segments were, and what tells a segment's rows apart in each.
# In any other table a row goes, whole, to the new segment that took over most of its own.
KEYS = {
    "completed_speeds": ("interval_start",),
    "predicted_speeds": ("interval_start",),
    "interval_speeds": ("interval_start",),
    "probe_evidence": ("interval_start", "fold", "delay_intervals"),
    "pace_sums": ("clock_s",),
    "hourly_speeds": ("hour_start",),
    "stg_travel_times": ("quarter_start",),
}
# These have rows for every segment. A new road gets its speed limit, as it would on a day without records.
WITHOUT_GAPS = ("completed_speeds", "predicted_speeds", "hourly_speeds")


def place(store: Store, tables: list[str], day: date) -> list[str]:
    """Returns warnings."""
    current, warnings = store.map_version(), set()
    if current is None:
        raise StcError(f"{day} needs road_segments, which has not been built. Materialise it, or use `stc run`.")
    for table in tables:
        built, version = store.read_record(table, day, as_built=True), maps.version_of(store, table, day)
        old = maps.file_of(store, version)
        if not (built and old and maps.names_segments(store.built_path(table, day))):
            continue
        if maps.lines_of(store, version) == maps.lines_of(store, current):
            store.placed.remove(table, day)
            continue
        pieces, left_out = _pieces(old, store.path(ROADS), current)
        inputs = built.inputs | {maps.PLACED_ON: maps.lines_of(store, current) or ""}
        with store.scratch() as spill, open_session("UTC", 0, spill) as session:
            session.register("pieces", pieces.to_arrow())
            for name, file in (("old", store.built_path(table, day)), ("roads", store.path(ROADS))):
                source = quote_text(glob.escape(str(file)))
                session.execute(f"create view {name} as from read_parquet({source}, hive_partitioning = false)")
            session.execute(f"create table placed as {_select(session, table)}")
            with store.replacing(store.placed.built_path(table, day)) as draft:
                write_table(session, "placed", draft, inputs, built.stats | {"left_out_share": left_out})
        if left_out:
            warnings.add(
                f"forgotten days were built on an earlier road network, and {left_out:.1%} of its length is not on "
                "the new one. The speeds of those roads are left out; they return if the roads do."
            )
    return sorted(warnings)


@lru_cache(maxsize=4)
def _pieces(old_file: Path, new_file: Path, new_version: str) -> tuple[pl.DataFrame, float]:
    """The metres that each new segment shares with each old one, and the share of the old length that none has."""
    old, new = (pl.read_parquet(file.read_bytes(), columns=["segment_id", "geometry"]) for file in (old_file, new_file))
    overlay = lay(*(shapely.from_wkb(roads["geometry"].to_numpy()) for roads in (new, old)))
    shared = overlay.shared_m.tocoo()
    pieces = pl.DataFrame(
        {
            "new_id": new["segment_id"].gather(shared.row),
            "old_id": old["segment_id"].gather(shared.col),
            "shared_m": shared.data,
            "new_m": overlay.line_m[shared.row],
            "old_m": overlay.road_m[shared.col],
        }
    )
    pieces = pieces.with_columns(found_m=pl.col("shared_m").sum().over("new_id"))
    pieces = pieces.filter(pl.col("found_m") >= LEAST_FOUND_SHARE * pl.col("new_m"))
    placed = pieces.group_by("old_id").agg(pl.min_horizontal(pl.col("shared_m").sum(), pl.col("old_m").first()))
    return pieces, round(max(1 - float(placed["shared_m"].sum()) / float(overlay.road_m.sum()), 0), 3)


def _select(session: duckdb.DuckDBPyConnection, table: str) -> str:
    types = {name: kind for name, kind, *_ in session.execute("describe old").fetchall()}
    if table not in KEYS or not {"segment_id", *KEYS[table]} <= types.keys():  # perhaps the user's own version
        return _renamed(types)
    keys = ", ".join(KEYS[table])
    values = {name: quote_name(name) if name in KEYS[table] else _joined(table, name) for name in types}
    picks = ", ".join(f"({values[name]})::{kind} as {quote_name(name)}" for name, kind in types.items())
    select = f"select {picks} from old join pieces on old.segment_id = old_id group by new_id, {keys}"
    if table in WITHOUT_GAPS:
        picks = ", ".join(f"({_default(name)})::{kind}" for name, kind in types.items())
        one_segment = "(from old where segment_id = (select min(segment_id) from old))"
        new_roads = "(from roads anti join pieces on segment_id = new_id)"
        select += f" union all select {picks} from {one_segment} as old, {new_roads} as roads"
    return f"from ({select}) order by segment_id, {keys}"


def _joined(table: str, name: str) -> str:
    """A column of a new segment's row, from the rows of the old segments that it lies on."""
    column = f"old.{quote_name(name)}"
    if name == "segment_id":
        return "new_id"
    if name.endswith("_kmh"):  # length over time
        return f"sum(shared_m) / sum(shared_m / greatest({column}, 0.01)) filter ({column} is not null)"
    if name == "travel_time_s":
        return f"sum({column} * shared_m / old_m) * any_value(new_m) / sum(shared_m)"
    if name.endswith(("_time_s", "distance_m")) or name == "n_reports":  # spread along the road
        return f"sum({column} * shared_m / old_m)"
    if name in ("n_passes", "pass_weight") or (
        name == "n_vehicles" and table == "probe_evidence"
    ):  # the same all along it
        return f"sum({column} * shared_m / found_m)"
    return f"arg_max({column}, (shared_m, old_id))"


def _default(name: str) -> str:
    """A column of a row for a road that the old map lacks. `old` is another road's row of the same time."""
    column = f"old.{quote_name(name)}"
    if name.endswith("_kmh"):
        return f"case when {column} is not null then roads.speed_limit_kmh / {2 if name == 'speed_low_kmh' else 1} end"
    if name in ("n_measured", "n_traversed", "measured_share", "jam_probability") or name.startswith("fleet_"):
        return "0"
    return {"segment_id": "roads.segment_id", "source": "'default'", "n_default": "old.n_intervals"}.get(name, column)


def _renamed(types: dict[str, str]) -> str:
    heirs = "select old_id, arg_max(new_id, (shared_m, new_id)) as new_id from pieces group by old_id"
    single = [name for name in ("segment_id", "upstream_id") if name in types]
    picks = [f"{name}s.new_id as {name}" for name in single]
    joins = [f"left join heirs as {name}s on old.{name} = {name}s.old_id" for name in single]
    kept = [f"(old.{name} is null or {name}s.new_id is not null)" for name in single]
    if types.get("segment_ids") == "VARCHAR[]":
        each = "unnest(old.segment_ids) with ordinality as ids (old_id, place)"
        found = f"select new_id, min(place) as place from {each} join heirs using (old_id) group by new_id"
        picks.append(f"(select list(new_id order by place) from ({found})) as segment_ids")
    columns = f"old.* replace ({', '.join(picks)})" if picks else "old.*"
    return f"with heirs as ({heirs}) select {columns} from old {' '.join(joins)} where {' and '.join(kept) or 'true'}"
