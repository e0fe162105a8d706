"""Read a road network, in any supported format, as directed segments."""

from pathlib import Path

import polars as pl

from stc_pipeline.config.network import NetworkSettings
from stc_pipeline.network.formats.files import format_of, unpacked
from stc_pipeline.network.formats.gmns import read_gmns
from stc_pipeline.network.formats.gtfs import is_feed
from stc_pipeline.network.formats.layers import read_layer
from stc_pipeline.network.formats.osm import read_osm
from stc_pipeline.network.formats.overture import roads_from_overture
from stc_pipeline.network.formats.shapes import read_shapes
from stc_pipeline.network.formats.vector import roads_from_layer
from stc_pipeline.network.geometry import to_wgs84
from stc_pipeline.network.roads import Findings, RoadNetwork, counted
from stc_pipeline.network.segments import describe_connectivity, directed_segments


def read_network(path: Path, settings: NetworkSettings) -> RoadNetwork:
    findings = Findings(path)
    try:
        if is_feed(path):
            roads = read_shapes(path, settings, findings)
        else:
            with unpacked(path, settings) as file:
                roads = _read_roads(file, settings, findings)
    except OSError as error:
        raise findings.error(f"it cannot be opened ({error.strerror or error})", "Check its permissions") from error
    segments = directed_segments(roads, settings, findings)
    describe_connectivity(segments, findings)
    warnings = list(dict.fromkeys(findings.warnings))
    return RoadNetwork(segments, findings.notes, warnings, findings.is_unit_assumed, findings.unbuilt)


def _read_roads(file: Path, settings: NetworkSettings, findings: Findings) -> pl.DataFrame:
    kind = format_of(file)
    if kind == "OpenStreetMap":
        return read_osm(file, settings, findings)
    if kind == "GMNS":
        layer, settings = read_gmns(file, settings, findings)
    else:
        layer = read_layer(file, kind, settings, findings)
    if layer.overture is not None:
        return roads_from_overture(
            layer.overture, to_wgs84(layer.shapes, settings.crs or layer.crs, findings), settings, findings
        )
    findings.notes.insert(0, f"Format: {kind}, {counted(len(layer.shapes), 'row')}")
    return roads_from_layer(layer, settings, findings)
