"""Which column of a table plays which role."""

import re

import polars as pl

from stc_pipeline.config.network import NetworkSettings
from stc_pipeline.network.roads import Findings, listed

# OSMnx's undirected exports have both from/to and u/v; only from/to follows the geometry.
NODE_PAIRS = (
    ("fromnode", "tonode"),
    ("fromnodeid", "tonodeid"),
    ("source", "target"),
    ("from", "to"),
    ("u", "v"),
    ("fnode", "tnode"),
    ("startnode", "endnode"),
    ("anode", "bnode"),
    ("fromid", "toid"),
    ("fjnctid", "tjnctid"),
    ("refinid", "nrefinid"),
)
# By preference, as plain_name() spells them. Shapefiles cut names to ten characters, which `named` allows for.
ALIASES = {
    "id": ("segmentid", "linkid", "edgeid", "segid", "roadid", "id", "gid"),
    "from": tuple(pair[0] for pair in NODE_PAIRS),
    "to": tuple(pair[1] for pair in NODE_PAIRS),
    "name": ("name", "osmname", "streetname", "roadname", "fullname", "stname", "street"),
    "class": ("roadclass", "highway", "fclass", "facilitytype", "linktypename", "clazz", "tagid", "class", "roadtype"),
    "speed": (
        *("speedlimitkmh", "speedlimitmph", "maxspeed", "maxspeedkmh", "maxspeedmph", "maxspeedforward"),
        *("speedlimit", "postedspeed", "kmh", "speedkph", "speedkmh", "speedmph", "freespeed", "speed"),
    ),
    "oneway": ("oneway", "isoneway", "dirtravel", "traveldirection", "trafdir", "directed"),
    "geometry": ("geometry", "geom", "wkt", "thegeom", "geomway", "wkbgeometry", "geometrywkt", "shape"),
}
SHAPEFILE_NAME_CHARS = 10


def plain_name(name: str) -> str:
    return re.sub(r"[\W_]", "", name.lower())


def named(table: pl.DataFrame, *aliases: str) -> str | None:
    """The first column that goes by one of these names and is not empty."""
    for alias in aliases:
        for column in table.columns:
            plain = plain_name(column)
            is_cut_short = len(column) == SHAPEFILE_NAME_CHARS and len(plain) >= 8 and alias.startswith(plain)
            if (plain == alias or is_cut_short) and table[column].null_count() < table.height:
                return column
    return None


def find_column(table: pl.DataFrame, role: str, settings: NetworkSettings, findings: Findings) -> str | None:
    """The column that the settings give for a role, else the one with a usual name."""
    chosen: str | None = getattr(settings, f"{role}_column")
    if chosen is None:
        return named(table, *ALIASES[role])
    if not chosen or chosen in table.columns:
        return chosen or None
    for column in table.columns:
        if column.lower() == chosen.lower():
            return column
    raise findings.error(
        f"it has no column '{chosen}'", f"Set network.{role}_column to one of: {listed(table.columns, 40)}"
    )


def find_node_columns(table: pl.DataFrame, settings: NetworkSettings, findings: Findings) -> tuple[str, str] | None:
    """Detected only as a pair: a lone `source` column says where the data came from."""
    if "" in (settings.from_column, settings.to_column):
        return None
    if settings.from_column or settings.to_column:
        start, end = (find_column(table, role, settings, findings) for role in ("from", "to"))
        if not start or not end:
            raise findings.error("only one node column is known", "Set both network.from_column and network.to_column")
        return start, end
    for first, second in NODE_PAIRS:
        if (start := named(table, first)) and (end := named(table, second)):
            return start, end
    return None
