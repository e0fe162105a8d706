"""Roads from a layer of lines with attributes."""

import polars as pl

from stc_pipeline.config.network import NetworkSettings
from stc_pipeline.network import tags
from stc_pipeline.network.formats.columns import find_column, find_node_columns, named, plain_name
from stc_pipeline.network.formats.directions import settle_directions, stated_directions
from stc_pipeline.network.formats.layers import Layer
from stc_pipeline.network.formats.text import to_numbers
from stc_pipeline.network.geometry import to_wgs84, with_single_lines
from stc_pipeline.network.nodes import check_nodes, join_by_end_points, split_at_shared_points
from stc_pipeline.network.roads import Findings, as_roads, listed

ROLE_WORDS = {"speed": "speed limit", "from": "from node", "to": "to node"}
ROUNDED_NUMBER = r"^-?\d(\.\d+)?[eE]\+?\d+$"


def roads_from_layer(layer: Layer, settings: NetworkSettings, findings: Findings) -> pl.DataFrame:
    shapes = to_wgs84(layer.shapes, settings.crs or layer.crs, findings)
    table = layer.table.select(pl.col(pl.String))
    if table.width == 0:
        table = pl.DataFrame({"id": [None] * len(shapes)}, {"id": pl.String})
    if settings.directed is None and _is_directed_by_layout(table, settings, findings):
        settings = settings.model_copy(update={"directed": True})
    roads = with_single_lines(_attributes(table, settings, findings), shapes, findings)
    if roads["from_node"].null_count() < roads.height:
        roads = check_nodes(roads, findings)
    else:
        findings.notes.append(f"No node columns: lines that end within {settings.snap_m:g} m of each other are joined")
        roads = split_at_shared_points(roads, settings, findings)
    return settle_directions(join_by_end_points(roads, settings.snap_m), settings, findings)


def _is_directed_by_layout(table: pl.DataFrame, settings: NetworkSettings, findings: Findings) -> bool:
    """An export of `road_segments`, or edges from OSMnx, with nothing else to say which way they run."""
    if find_column(table, "oneway", settings, findings):
        return False
    is_ours = all(named(table, name) for name in ("segmentid", "fromnode", "tonode", "lengthm", "speedlimitkmh"))
    return is_ours or (all(named(table, name) for name in ("u", "v", "key")) and not named(table, "from"))


def _attributes(table: pl.DataFrame, settings: NetworkSettings, findings: Findings) -> pl.DataFrame:
    found = {role: find_column(table, role, settings, findings) for role in ("id", "name", "class", "speed", "volume")}
    found["from"], found["to"] = find_node_columns(table, settings, findings) or (None, None)
    if used := [f"{ROLE_WORDS.get(role, role)} = {column!r}" for role, column in found.items() if column]:
        findings.notes.append("Columns: " + ", ".join(used))
    for role in ("id", "from", "to"):
        refuse_rounded_ids(table, role, found[role], findings)

    def text(column: str | None) -> pl.Series:
        return table[column] if column else pl.Series([None] * table.height, dtype=pl.String)

    ids = text(found["id"])
    if not found["id"] and settings.id_column is None and (key := named(table, "key")) and found["from"]:
        ids = text(found["from"]) + "-" + text(found["to"]) + "-" + table[key]  # how OSMnx tells its edges apart
    classes = _classes(text(found["class"]))
    if rails := named(table, "railway"):
        classes = classes.fill_null(table[rails].str.replace("(?s).+", "rail"))
    lanes = text(named(table, "lanes", "numlanes", "nlanes", "numberoflanes", "numbertravellanes", "lanecount"))
    junctions = text(named(table, "junction")).is_in(["roundabout", "circular"])
    implied_oneway = (junctions | ((classes == "motorway") & (plain_name(found["class"] or "") != "rwtype"))).fill_null(
        False
    )
    limits = _limits(text(found["speed"]), settings, findings)
    backward = text(named(table, "maxspeedbackward") if plain_name(limits.name).startswith("maxspeedf") else None)
    frame = pl.DataFrame(
        {
            "id": ids,
            "from_node": text(found["from"]),
            "to_node": text(found["to"]),
            "direction": stated_directions(table, implied_oneway, settings, findings),
            "name": _unlisted(text(found["name"])),
            "road_class": classes,
            "forward_kmh": limits,
            "backward_kmh": _limits(backward, settings, findings).fill_null(limits),
            "is_limit_conditional": text(named(table, "maxspeedconditional")).map_elements(
                lambda rules: bool(tags.conditional_values(rules)), pl.Boolean
            ),
            "lanes": lanes.replace_strict(
                {n: tags.lane_count(n) for n in lanes.drop_nulls().unique()}, default=None, return_dtype=pl.Int32
            ),
            "is_tunnel": text(named(table, "tunnel", "istunnel"))
            .str.to_lowercase()
            .is_in(["yes", "y", "true", "t", "1"]),
            # A volume is a whole number, so a comma in it separates thousands.
            "daily_volume": to_numbers(text(found["volume"]).str.replace_all(r"[, ](\d{3})", "${1}")),
            "osm_way_id": text(named(table, "osmwayid", "osmid", "wayid")).cast(pl.Int64, strict=False),
        }
    )
    return as_roads(frame.with_columns(label=pl.coalesce("id", pl.format("row {}", pl.int_range(1, pl.len() + 1)))))


def refuse_rounded_ids(table: pl.DataFrame, role: str, column: str | None, findings: Findings) -> None:
    """Spreadsheets and real-number fields round long ids, which would merge strangers."""
    if (
        column
        and (is_rounded := table[column].str.contains(ROUNDED_NUMBER) & table[column].str.contains(r"[.+]")).any()
    ):
        raise findings.error(
            f"column {column} holds ids that were rounded as numbers, such as {table[column].filter(is_rounded)[0]}",
            f'Export the ids as text, or set network.{role}_column to "" to do without them',
        )


def _unlisted(values: pl.Series) -> pl.Series:
    """OSMnx writes the tags of merged ways as a Python list; OpenStreetMap would separate them by semicolons."""
    bare = values.str.replace_all(r"""^\[\s*['"]?|['"]?\s*\]$""", "").str.replace_all(r"""['"]?,\s*['"]?""", ";")
    return bare.zip_with(values.str.contains(r"^\[.*\]$").fill_null(False), values)


def _classes(values: pl.Series) -> pl.Series:
    codes = tags.CODED_CLASSES.get(plain_name(values.name), {})
    values = _unlisted(values)
    classes = {value: codes.get(value) or tags.road_class(value) for value in values.drop_nulls().unique()}
    return values.replace_strict(classes, default=None, return_dtype=pl.String)


def _limits(values: pl.Series, settings: NetworkSettings, findings: Findings) -> pl.Series:
    column = plain_name(values.name)
    unit = settings.speed_unit or ("mph" if "mph" in column or column == "maxspeedm" else "kmh")
    values = _unlisted(values)
    limits = {value: tags.posted_limit_kmh(value, tags.KMH_PER_UNIT[unit]) for value in values.drop_nulls().unique()}
    if unread := sorted(value for value, limit in limits.items() if limit is None and value not in ("0", "-1")):
        findings.warnings.append(f"Speed limits not understood, and replaced by the class's default: {listed(unread)}")
    is_unit_unsaid = settings.speed_unit is None and not any(word in column for word in ("mph", "kmh", "kph"))
    if is_unit_unsaid and column != "maxspeedm" and values.str.contains(r"^[1-9][\d.]*$").any():
        findings.is_unit_assumed = True
        findings.notes.append(
            f"Limits in column {values.name} are taken as km/h; if they are mph, set network.speed_unit"
        )
    if is_unit_unsaid and (values.drop_nulls().is_in(["25", "35", "45", "55", "65"]).sum() > 0.4 * values.count()):
        findings.warnings.append(
            f"The limits in column {values.name} were read as km/h but look like mph; set network.speed_unit"
        )
    return values.replace_strict(limits, default=None, return_dtype=pl.Float64)
