"""Which way each row of a vector file may be driven."""

import numpy as np
import polars as pl
import shapely

from stc_pipeline.config.network import NetworkSettings
from stc_pipeline.network.formats.columns import DIRECTION_WORDS, UNSTATED, find_column, named
from stc_pipeline.network.formats.osm_tags import at_any_time
from stc_pipeline.network.formats.text import to_numbers
from stc_pipeline.network.geometry import on_globe
from stc_pipeline.network.roads import Array, Findings, lines_of, listed

CLOSED_COST = 1e6  # osm2po's cost of a forbidden direction; pgRouting uses any negative number
TWIN_DISTANCE_M = 15.0
MEANINGS = DIRECTION_WORDS


def stated_directions(
    table: pl.DataFrame, implied_oneway: pl.Series, settings: NetworkSettings, findings: Findings
) -> pl.Series:
    """forward, backward, both or closed for each row; all NULL if the file has no column about it."""
    column = find_column(table, "oneway", settings, findings)
    reverse_cost = named(table, "reversecost", "revcost", "rcost")
    if reverse_cost and settings.oneway_column is None:
        findings.notes.append(f"One-way where {reverse_cost} is negative or at least {CLOSED_COST:,.0f}")
        cost = named(table, "cost")
        forward = _is_open(table[cost], findings) if cost else np.ones(table.height, bool)
        return pl.Series(["closed", "forward", "backward", "both"]).gather(
            forward + 2 * _is_open(table[reverse_cost], findings)
        )
    if column is None:
        return pl.Series([None] * table.height, dtype=pl.String)
    values = table[column].str.to_lowercase()
    meanings = _meanings(set(values.drop_nulls()) - UNSTATED, column, table, settings, findings)
    findings.notes.append(f"One-way by column {column}")
    stated = values.replace_strict(meanings, default=None, return_dtype=pl.String)
    stated = pl.select(stated.fill_null(implied_oneway.replace_strict({True: "forward", False: "both"}))).to_series()
    conditional = named(table, "onewayconditional")
    return pl.Series(map(at_any_time, stated, table[conditional]), dtype=pl.String) if conditional else stated


def settle_directions(roads: pl.DataFrame, settings: NetworkSettings, findings: Findings) -> pl.DataFrame:
    """Keep from doubling a file that already has a row for each direction, as OSMnx writes it."""
    is_open_question = pl.col("direction").fill_null("both") == "both"
    candidates = roads.filter(is_open_question)
    if candidates.is_empty():
        return roads
    is_silent = roads["direction"].null_count() == roads.height
    directed = settings.directed
    if directed is None:
        # A file that marks rows as two-way means it, unless nearly all of them come in pairs.
        has_twin = _has_twin(candidates)
        share = has_twin.mean()
        directed = share > (0.3 if is_silent else 0.8)
        if not directed and share > (0.05 if is_silent else 0.3):
            raise findings.error(
                f"{share:.0%} of the rows not marked one-way have a second row that runs the opposite way, "
                "so it is unclear whether a row is a street or one direction of it",
                "Set network.directed to true if each row is one direction, else to false",
            )
        if not directed:
            problem = (
                "taken as two-way though another row runs the opposite way "
                "(if each row is one direction, set network.directed)"
            )
            findings.warn_about(candidates["label"].filter(has_twin), problem)
        if is_silent and not directed:
            findings.warnings.append(
                "No column says which roads are one-way, so all are taken as two-way; "
                "set network.oneway_column, or network.directed to confirm or change that"
            )
    if directed:
        findings.notes.append("Each row is one direction of travel, so none is doubled")
    direction = pl.when(is_open_question).then(pl.lit("forward" if directed else "both")).otherwise("direction")
    return roads.with_columns(direction=direction)


def _is_open(costs: pl.Series, findings: Findings) -> Array:
    cost = to_numbers(costs)
    if unread := costs.filter(cost.is_null()).drop_nulls().head(1).to_list():
        cause = f"column {costs.name} holds '{unread[0][:60]}', which is not a number"
        raise findings.error(cause, "Correct it, or set network.oneway_column")
    return ((cost >= 0) & (cost < CLOSED_COST)).fill_null(False).to_numpy()


def _meanings(
    values: set[str], column: str, table: pl.DataFrame, settings: NetworkSettings, findings: Findings
) -> dict[str, str]:
    given = {value.lower(): meaning for value, meaning in (settings.oneway_values or {}).items()}
    meanings = dict(MEANINGS)
    if "b" in values or named(table, "fclass"):  # Geofabrik and HERE: from the first point, towards it, or both
        meanings |= {"f": "forward", "t": "backward"}
    else:  # those, or true and false?
        del meanings["f"], meanings["t"]
    if values & {"ft", "tf"}:  # Esri: N is for neither direction
        meanings["n"] = "closed"
    if values & {"w", "a"} and values <= {"w", "a", "t", "p"}:  # New York's LION: with, against, two-way, pedestrian
        meanings |= {"w": "forward", "a": "backward", "t": "both", "p": "closed"}
    meanings |= given
    if unknown := sorted(values - meanings.keys()):
        raise findings.error(
            f"it is unclear what {listed(map(repr, unknown))} in column {column} means",
            f'Set network.oneway_values, such as {{ "{unknown[0][:60]}" = "forward" }}, '
            "using forward, backward, both or closed",
        )
    return meanings


def _has_twin(roads: pl.DataFrame) -> Array:
    """Whether another row retraces this one from end to start."""
    middles = shapely.line_interpolate_point(lines_of(roads), 0.5, normalized=True)
    xyz = on_globe(shapely.get_coordinates(middles))
    rows = roads.select("from_node", "to_node").with_row_index()
    pairs = rows.join(rows, left_on=["from_node", "to_node"], right_on=["to_node", "from_node"])
    first, second = pairs["index"].to_numpy(), pairs["index_right"].to_numpy()
    is_twin = (first != second) & (np.linalg.norm(xyz[first] - xyz[second], axis=1) < TWIN_DISTANCE_M)
    return np.bincount(first[is_twin], minlength=roads.height) > 0
