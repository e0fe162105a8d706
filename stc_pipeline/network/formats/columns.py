"""Which column of a table plays which role."""

import re

import polars as pl

from stc_pipeline.config.network import NetworkSettings
from stc_pipeline.network import tags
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
    "id": (
        "segmentid",
        "linkid",
        "edgeid",
        "segid",
        "roadid",
        "id",
        "gid",
        "physicalid",
        "centrelineid",
        "centerlineid",
        "linearid",
    ),
    "volume": ("aadt", "adt", "aadf", "dtv", "dailyvolume", "trafficvolume", "volume"),
    "from": tuple(pair[0] for pair in NODE_PAIRS),
    "to": tuple(pair[1] for pair in NODE_PAIRS),
    "name": (
        *("name", "osmname", "streetname", "roadname", "fullname", "stname", "street"),
        *("fullstreetname", "stlabel", "linearnamefull"),
    ),
    "class": (
        *("roadclass", "highway", "fclass", "facilitytype", "linktypename", "clazz", "tagid", "class", "roadtype"),
        *("rwtype", "mtfcc"),
    ),
    "speed": (
        *("speedlimitkmh", "speedlimitmph", "maxspeed", "maxspeedkmh", "maxspeedmph", "maxspeedforward"),
        *("speedlimit", "postedspeed", "kmh", "speedkph", "speedkmh", "speedmph", "freespeed", "speed"),
    ),
    "oneway": ("oneway", "isoneway", "dirtravel", "traveldirection", "trafdir", "directed"),
    "geometry": ("geometry", "geom", "wkt", "thegeom", "geomway", "wkbgeometry", "geometrywkt", "shape"),
}
SHAPEFILE_NAME_CHARS = 10
MOST_KINDS = 60
DIRECTION_WORDS = {
    **dict.fromkeys(("yes", "y", "true", "t", "1", "ft", "forward", "oneway", "ja", "wahr"), "forward"),
    **dict.fromkeys(("one-way", "one way", "with", "positive"), "forward"),
    **dict.fromkeys(("-1", "reverse", "reversed", "tf", "backward", "against", "negative"), "backward"),
    **dict.fromkeys(("no", "n", "false", "f", "0", "b", "both", "twoway", "tw", "nein", "falsch"), "both"),
    **dict.fromkeys(("reversible", "alternating", "two-way", "two way", "bidirectional", "not one-way"), "both"),
    "nv": "closed",
}
UNSTATED = {"unknown", "none", "null", "nan"}
ONEWAY_NAME = re.compile("oneway|^(traffic|travel|flow|road)?dir(ection(ality)?)?(oftravel|code)?$|^(traffic)?flow$")
OF_OTHERS = re.compile("bike|bicycle|cycle|foot|bus|psv|sidewalk|parking")
# "Path" and "Road" also end streets' names, and a column of those has words such as these.
STREET_SUFFIX = re.compile(r"(?i)\b(ave?|avenue|blvd|boulevard|dr|drive|ct|court|st|rd|ln|pl|place|terrace|circle)\b")
NOT_A_CLASS = re.compile("name|label|suffix|posttype|^(id|ref)$|owner|juris|maint")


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
        return named(table, *ALIASES[role]) or _by_values(table, role)
    if not chosen or chosen in table.columns:
        return chosen or None
    for column in table.columns:
        if column.lower() == chosen.lower():
            return column
    raise findings.error(
        f"it has no column '{chosen}'", f"Set network.{role}_column to one of: {listed(table.columns, 40)}"
    )


def _by_values(table: pl.DataFrame, role: str) -> str | None:
    """The column of classes or of one-ways, whatever it is called."""
    if (fits := {"class": _holds_classes, "oneway": _holds_directions}.get(role)) is None:
        return None
    texts = (column.drop_nulls() for column in table if column.dtype == pl.String)
    return next((column.name for column in texts if 0 < column.n_unique() <= MOST_KINDS and fits(column)), None)


def _holds_classes(values: pl.Series) -> bool:
    counts = dict(values.value_counts(name="n rows").iter_rows())
    if plain_name(values.name) == "classid":
        return counts.keys() <= {*tags.OSM2PGROUTING_CLASSES, "401"}
    if NOT_A_CLASS.search(plain_name(values.name)) or any(STREET_SUFFIX.search(value) for value in counts):
        return False
    known = {value: n for value, n in counts.items() if tags.is_class(value)}
    has_roads = any(tags.road_class(value) not in tags.NOT_FOR_CARS for value in known)
    return has_roads and sum(known.values()) > 0.6 * len(values)


def _holds_directions(values: pl.Series) -> bool:
    """Codes such as FT tell by themselves. Yes and no, or numbers, need a name that speaks of direction."""
    words = set(values.str.to_lowercase().unique())
    if not words <= {*DIRECTION_WORDS, *UNSTATED} or words <= {"n", *UNSTATED}:
        return False
    name = plain_name(values.name)
    if OF_OTHERS.search(name):
        return False
    is_telling = words & {"tf", "oneway", "one-way", "one way"} or {"f", "t", "b"} <= words
    is_telling = is_telling or ("ft" in words and len(words) > 1) or {"forward", "both"} <= words
    return bool(is_telling or ONEWAY_NAME.search(name))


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
