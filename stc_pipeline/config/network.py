"""The [network] table of stc.toml."""

from typing import Literal

from pydantic import Field, field_validator

from stc_pipeline.config.section import Section


class NetworkSettings(Section):
    """None means that the reader works it out. A column set to "" is not used, whatever the file holds."""

    path: str = Field(default="", description="The road network: a file, a folder of GMNS tables, or a GTFS feed.")
    layer: str | None = Field(
        default=None, description="The layer of a GeoPackage, or the file in a zip, with the roads."
    )
    crs: str | None = Field(
        default=None, description='Coordinate system, such as "EPSG:25833"; overrides the file\'s own.'
    )
    encoding: str | None = Field(
        default=None, description='Code page of a CSV, GeoJSON or shapefile, such as "cp1252".'
    )
    id_column: str | None = Field(default=None, description="Column with each row's id.")
    from_column: str | None = Field(
        default=None, description='Column with the start node; "" joins lines by their ends.'
    )
    to_column: str | None = Field(default=None, description='Column with the end node; "" joins lines by their ends.')
    name_column: str | None = Field(default=None, description="Column with the street name.")
    class_column: str | None = Field(default=None, description="Column with the class of road.")
    speed_column: str | None = Field(default=None, description="Column with the speed limit.")
    volume_column: str | None = Field(
        default=None, description="Column with the vehicles a day in all directions, such as AADT."
    )
    speed_unit: Literal["kmh", "mph"] | None = Field(
        default=None, description="Unit of limits that do not name their own: kmh or mph."
    )
    geometry_column: str | None = Field(
        default=None, description="Column of a CSV or Parquet file with WKT or WKB lines."
    )
    oneway_column: str | None = Field(default=None, description="Column that says which way a row may be driven.")
    oneway_values: dict[str, Literal["forward", "backward", "both", "closed"]] | None = Field(
        default=None, description='What that column\'s values mean, such as { "+" = "forward", "-" = "backward" }.'
    )
    directed: bool | None = Field(
        default=None, description="true: each row is one direction. false: rows are two-way unless marked one-way."
    )
    split_lines: bool | None = Field(
        default=None, description="Without node columns, also cut lines where they share an inner point with another."
    )
    snap_m: float = Field(
        default=0.5, ge=0, le=50, description="Without node columns, line ends this close are one junction."
    )
    bbox: tuple[float, float, float, float] | None = Field(
        default=None, description="Keep roads that touch [west, south, east, north], in degrees."
    )
    road_classes: tuple[str, ...] | None = Field(
        default=None, description='Keep only these classes, with their links, such as ["motorway", "primary"].'
    )
    restricted_roads: bool = Field(
        default=False,
        description="Also keep private roads, busways, contraflow bus lanes, driveways and parking aisles.",
    )
    open_ways: tuple[str | int, ...] = Field(
        default=(),
        description="Ids of roads that the map has as under construction, but that are open. `stc init` finds them.",
    )
    max_segment_m: float | None = Field(
        default=None, ge=20, description="Longer roads are cut into equal pieces, which get ids of their own."
    )
    max_segments: int = Field(default=1_000_000, ge=1, description="Refuse a network with more directed segments.")
    max_unpacked_mb: int = Field(default=500, ge=1, description="Refuse a network file that is larger once unpacked.")

    @field_validator("speed_unit", mode="before")
    @classmethod
    def _spell_unit(cls, value: object) -> object:
        return "kmh" if value in ("km/h", "kph") else value  # the spellings that traces.speed_unit takes

    @field_validator("bbox")
    @classmethod
    def _box_is_in_degrees(cls, box: tuple[float, ...] | None) -> tuple[float, ...] | None:
        if box and not (-180 <= box[0] < box[2] <= 180 and -90 <= box[1] < box[3] <= 90):
            raise ValueError("must be [west, south, east, north] in degrees, with west < east and south < north")
        return box
