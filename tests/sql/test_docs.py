"""The reference pages are current, and the examples on them work."""

import re
import tomllib

import pytest

from docs.generate import DOCS, PAGES, current_text
from stc_pipeline.project import parse_settings
from stc_pipeline.sql.spec import ColumnSpec, ModelSpec
from tests.projects import query


def read(page):
    return (DOCS / page).read_text(encoding="utf-8")


def examples(page, language):
    return re.findall(rf"```{language}\n(.*?)```", read(page), re.DOTALL)


@pytest.mark.parametrize("page", PAGES)
def test_the_page_is_current(page):
    assert read(page) == current_text(page), "run: python docs/generate.py"


def test_every_example_query_gives_rows(built_town):
    queries = examples("tables.md", "sql")
    assert len(queries) >= 5
    assert [sql for sql in queries if not query(built_town, sql)] == []


def test_the_example_model_builds_and_passes_its_tests(city):
    city.model("slow_hours.sql", *examples("models.md", "sql"))
    city.model("slow_hours.yml", *examples("models.md", "yaml"))
    city.speeds("ab", "08:00", [10, 20, 30, 60])
    city.build("slow_hours")
    assert city.sql("select segment_id, speed_kmh from slow_hours") == [{"segment_id": "ab", "speed_kmh": 20}]
    pipeline = city.pipeline
    assert [check.run(pipeline, city.days[0]).passed for check in pipeline.step_of["slow_hours"].checks] == [True] * 4


def test_every_key_of_a_models_yaml_is_described():
    keys = {*ModelSpec.model_fields, *(f"columns.*.{key}" for key in ColumnSpec.model_fields)} - {"columns"}
    assert [key for key in keys if f"| `{key}` |" not in read("models.md")] == []


def test_the_example_settings_are_enough():
    [example] = examples("settings.md", "toml")
    assert parse_settings(tomllib.loads(example), "example").network.path == "roads.osm.pbf"
