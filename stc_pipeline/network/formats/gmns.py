"""The tables of the General Modeling Network Specification, as a layer of lines."""

from pathlib import Path

import numpy as np
import polars as pl
import shapely

from stc_pipeline.config.network import NetworkSettings
from stc_pipeline.network.formats.columns import named
from stc_pipeline.network.formats.files import sibling
from stc_pipeline.network.formats.layers import Layer, parse_shapes, straight_lines
from stc_pipeline.network.formats.text import read_csv, to_numbers
from stc_pipeline.network.roads import Array, Findings, counted, listed

NOT_MOTORISED = r"^((walk|bike|bicycle|ped|pedestrian|foot|rail|railway|train|tram|subway|ferry|none)[\s,;|]*)+$"
SPEED_UNITS = {"mph": "mph", "kph": "kmh", "kmh": "kmh", "km/h": "kmh", "kmph": "kmh"}


def read_gmns(file: Path, settings: NetworkSettings, findings: Findings) -> tuple[Layer, NetworkSettings]:
    """The links, and the settings completed by what the specification and config.csv say."""
    links = read_csv(file, settings, findings)
    nodes, geometries, config = (
        read_csv(path, settings, findings) if (path := sibling(file, name)) else pl.DataFrame()
        for name in ("node.csv", "geometry.csv", "config.csv")
    )
    if uses := named(links, "alloweduses"):
        is_motorised = ~links[uses].str.to_lowercase().str.contains(NOT_MOTORISED).fill_null(False)
        if not is_motorised.all():
            findings.notes.append(f"Left out {counted(int((~is_motorised).sum()), 'link')} not for motor vehicles")
        links = links.filter(is_motorised)
    ids, xs, ys = (_required(nodes, "node.csv", name, findings) for name in ("node_id", "x_coord", "y_coord"))
    places = pl.DataFrame({"id": ids, "x": to_numbers(xs), "y": to_numbers(ys)}).drop_nulls("id").unique()
    if repeated := sorted(set(places["id"].filter(places["id"].is_duplicated()))):
        raise findings.error(f"node.csv puts a node in several places: {listed(repeated)}", "Keep one row a node")
    starts, ends = (
        _required(links, "link.csv", name, findings)
        .to_frame("id")
        .join(places, on="id", how="left", maintain_order="left")
        .select("x", "y")
        .to_numpy()
        for name in ("from_node_id", "to_node_id")
    )
    shapes = _link_shapes(links, geometries, starts, ends, findings)

    defaults: dict[str, object] = {"directed": True}
    if directed := named(links, "directed"):
        links = links.with_columns(pl.col(directed).fill_null("true"))
        defaults = {"directed": False, "oneway_column": directed}
    if unit := _first(config, "speed"):
        if unit.lower() not in SPEED_UNITS and settings.speed_unit is None:
            raise findings.error(f"config.csv gives speeds in '{unit}'", "Set network.speed_unit to kmh or mph")
        defaults["speed_unit"] = SPEED_UNITS.get(unit.lower())
    unset = {key: value for key, value in defaults.items() if getattr(settings, key) is None}
    return Layer(links, shapes, _first(config, "crs")), settings.model_copy(update=unset)


def _link_shapes(
    links: pl.DataFrame, geometries: pl.DataFrame, starts: Array, ends: Array, findings: Findings
) -> Array:
    """A link's own line, else the one in geometry.csv, else a straight one; each from start node to end node."""
    text = (
        links[column]
        if (column := named(links, "geometry", "wkt"))
        else pl.Series([None] * links.height, dtype=pl.String)
    )
    if (key := named(links, "geometryid")) and not geometries.is_empty():
        keys, lines = (_required(geometries, "geometry.csv", name, findings) for name in ("geometry_id", "geometry"))
        text = text.fill_null(links[key].replace_strict(dict(zip(keys, lines, strict=True)), default=None))
    shapes = np.where(text.is_null().to_numpy(), straight_lines(starts, ends), parse_shapes(text))
    # Two links may share one line. The nodes say which way it runs more reliably than dir_flag does.
    rows = np.flatnonzero(shapely.get_num_coordinates(shapes) > 0)
    points, counts = shapely.get_coordinates(shapes[rows]), shapely.get_num_coordinates(shapes[rows])
    first, last = points[np.cumsum(counts) - counts], points[np.cumsum(counts) - 1]
    rows = rows[((last - first) * (ends - starts)[rows]).sum(axis=1) < 0]
    parts = (shapely.get_parts(shape)[::-1] for shape in shapely.reverse(shapes[rows]))
    shapes[rows] = [shapely.multilinestrings(part) for part in parts]
    return shapes


def _required(table: pl.DataFrame, file: str, name: str, findings: Findings) -> pl.Series:
    if column := named(table, name.replace("_", "")):
        return table[column]
    raise findings.error(f"{file} has no values in a column {name}", "GMNS requires them; export the network again")


def _first(config: pl.DataFrame, name: str) -> str | None:
    return str(config[column].drop_nulls()[0]) if (column := named(config, name)) else None
