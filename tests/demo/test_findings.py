"""The pipeline finds what was put into the demo."""

import csv
from pathlib import Path

import pytest

from tests.projects import stc

pytestmark = pytest.mark.slow


def test_the_demo_shows_its_bottlenecks_its_closure_and_its_road_works(tmp_path):
    def rows(*words):
        return list(csv.DictReader(stc(*words, "--project", tmp_path, "--format", "csv").out.splitlines()))

    result = stc("demo", tmp_path, "--first-day", "2024-05-06")
    assert result.err.startswith("Building the demo")
    assert Path(result.out.splitlines()[-1].removeprefix("Open this page in a browser: ")).is_file()

    worst = rows("bottlenecks", "--top", "5")
    assert len(worst) == 5
    for queue in worst:
        assert 300 < float(queue["length_m"]) < 1500
        assert "the road's end" not in (queue["from_street"], queue["to_street"])
    [closure] = rows("sql", "select name, heading from closures")
    assert closure["name"].endswith("Bridge") and closure["heading"] == "Both ways"
    [change] = rows("compare", "--before", "2024-05-06..2024-05-07", "--after", "2024-05-08", "--corridor", "avenue")
    assert change["verdict"] == "slower"
