import json
from types import SimpleNamespace

import pytest
import shapely

from stc_pipeline.config.network import NetworkSettings
from stc_pipeline.network.read import read_network


@pytest.fixture(scope="session")
def write_geojson():
    """Write rows of (coordinates, properties); deeper coordinates make a MultiLineString."""

    def write(path, rows, **members):
        features = [
            {
                "type": "Feature",
                "properties": properties,
                "geometry": points
                and {
                    "type": "MultiLineString" if isinstance(points[0][0], tuple | list) else "LineString",
                    "coordinates": points,
                },
            }
            for points, properties in rows
        ]
        text = json.dumps({"type": "FeatureCollection", **members, "features": features}, ensure_ascii=False)
        path.write_text(text, encoding="utf-8")
        return path

    return write


@pytest.fixture(scope="session")
def load():
    """Read a network into forms that are short to assert on."""

    def read(path, **settings):
        network = read_network(path, NetworkSettings(**settings))
        rows = {row["segment_id"]: row for row in network.segments.to_dicts()}
        assert len(rows) == network.segments.height
        return SimpleNamespace(
            segments=network.segments,
            column=lambda name: {key: row[name] for key, row in rows.items()},
            ids=set(rows),
            arcs={key: (row["from_node"], row["to_node"]) for key, row in rows.items()},
            lines={key: list(shapely.from_wkb(row["geometry"]).coords) for key, row in rows.items()},
            notes="\n".join(network.notes),
            warnings="\n".join(network.warnings),
        )

    return read


@pytest.fixture
def load_rows(tmp_path, write_geojson, load):
    return lambda rows, **settings: load(write_geojson(tmp_path / "roads.geojson", rows), **settings)
