"""Run `stc export` and `stc report`, and read back what they wrote."""

import base64
import csv
import json
import re
import zlib

import numpy as np

from tests.projects import stc

FORMATS = ("geojson", "geoparquet", "csv", "osrm")


def export(root, style, file, *options):
    result = stc("export", style, "--project", root, "--out", file, *options)
    assert result.code == 0, result.err
    return file


def report(root, file, *options):
    result = stc("report", "--project", root, "--out", file, *options)
    assert (result.code, result.out) == (0, f"{file}\n"), result.err
    return file


def properties(file):
    """A GeoJSON file's, by segment."""
    features = json.loads(file.read_text(encoding="utf-8"))["features"]
    return {feature["properties"]["segment_id"]: feature["properties"] for feature in features}


def csv_rows(file):
    with file.open(encoding="utf-8-sig", newline="") as text:
        return list(csv.DictReader(text))


def packed_data(file):
    return re.search(r'application/json">(.*?)</script>', file.read_text(encoding="utf-8"))[1]


def unpack(file):
    """A report's facts, its network, and its planes as [segment, frame]."""
    packed = json.loads(packed_data(file))
    facts, network = (json.loads(_inflate(packed[name])) for name in ("facts", "network"))
    planes = {
        name: np.frombuffer(_inflate(text), np.uint8).cumsum(dtype=np.uint8).reshape(len(network["id"]), -1)
        for name, text in packed.get("planes", {}).items()
    }
    return facts, network, planes


def _inflate(text):
    return zlib.decompress(base64.b64decode(text))
