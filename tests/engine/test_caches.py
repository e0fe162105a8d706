"""Every cache can be thrown away, and a damaged one is made again in silence."""

from shutil import copytree, rmtree

import pytest

from stc_pipeline.engine import stored
from stc_pipeline.project import open_project
from stc_pipeline.store.catalog import refresh_catalog
from tests.fleets import high_street, project_of, straight, traffic
from tests.projects import assert_same_tables, build, status, stc

DAMAGE = {
    "cut": lambda data: data[: len(data) // 2],
    "emptied": lambda data: b"",
    "overwritten": lambda data: data[: len(data) // 3] + b"\xff" * (len(data) - len(data) // 3),
}


@pytest.fixture(scope="module")
def street(tmp_path_factory):
    records = traffic(straight(800), 30, n=10)
    root = project_of(tmp_path_factory.mktemp("street"), high_street([0, 400, 800]), records, models=True)
    assert tick(root).code == 0
    status(root)
    return root


def tick(root):
    return stc("live", "--project", root, "--once", "--at", "2024-05-07 00:30")


@pytest.mark.parametrize("damage", DAMAGE)
def test_a_project_is_built_again_from_damaged_caches(street, tmp_path, damage):
    root = copytree(street, tmp_path / "street")
    files = [file for file in (root / "data" / ".cache").rglob("*") if file.is_file()]
    assert {".npz", ".json", ".parquet"} <= {file.suffix for file in files}
    for file in files:
        if damage != "overwritten" or file.name != "manifest.json":  # so that it still vouches for the parsed rows
            file.write_bytes(DAMAGE[damage](file.read_bytes()))
    for table in ("raw_traces", "matched_points", "hourly_speeds"):
        rmtree(root / "data" / table)
    stored._network.cache_clear()
    build(root)
    refresh_catalog(open_project(root).store)
    assert (tick(root).code, tick(root).err) == (0, "")
    assert_same_tables(root, street)
