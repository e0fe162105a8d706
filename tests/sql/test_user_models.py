"""Models that a user adds, edits, breaks and removes."""

import polars as pl
import pytest

from stc_pipeline.core.errors import InputError
from stc_pipeline.sql.models import SHIPPED, load_models
from stc_pipeline.tables.sql_models import remove_dropped_models
from tests.sql.handmade import MONDAY, TUESDAY, City

NAMES = "select segment_id, name from {{ ref('road_segments') }}"
CELLS = "select day, count(*) as n from {{ ref('completed_speeds') }} group by day"


def broken(city):
    return {name: str(error) for name, error in load_models(city.root / "dbt_like_sql").broken.items()}


def test_one_file_is_a_model(city):
    city.model("marts/names.sql", f"-- One row per\n-- segment.\n{NAMES}; -- the end")
    city.build("names")
    step = city.pipeline.step_of["names"]
    assert (step.outputs[0].description, [need.table for need in step.needs]) == (
        "One row per segment.",
        ["road_segments"],
    )
    assert len(city.sql("from names")) == 3


def test_braces_in_comments_and_text_are_left_alone(city):
    city.model(
        "m.sql", "-- it's not {{ ref('a') }}\nselect '{{ ref(\"b\") }}' as text /* {% c %} */, {'x': {'y': 1}} s"
    )
    city.build("m")
    assert city.sql("from m") == [{"text": '{{ ref("b") }}', "s": {"x": {"y": 1}}}]


def test_a_daily_model_sees_one_day(tmp_path):
    city = City(tmp_path / "it's a [folder]", (MONDAY, TUESDAY))
    city.model("cells.sql", CELLS)
    city.model("cells.yml", "daily: true")
    city.build("cells")
    assert city.sql("from cells order by day") == [{"n": 288, "day": MONDAY}, {"n": 288, "day": TUESDAY}]


def test_an_edit_rebuilds_the_model_and_its_readers_only(city):
    city.model("names.sql", NAMES)
    city.model("total.sql", "select count(*) as n from {{ ref('names') }}")
    city.build("total")
    assert city.build("total") == set()
    city.model("names.sql", NAMES + " where name = 'Mill Lane'")
    assert city.build("total") == {"names", "total"}
    assert city.sql("from total") == [{"n": 1}]
    city.model("names.yml", "unique: name")
    assert "names" in city.build("total")


def test_days_of_an_older_shape_do_not_break_the_table(tmp_path):
    city = City(tmp_path, (MONDAY, TUESDAY))
    city.model("cells.sql", CELLS)
    city.model("cells.yml", "daily: true")
    city.build("cells")
    city.model("cells.sql", CELLS.replace("as n", "as cells"))
    city.build("cells", days=[MONDAY])
    assert city.sql("from cells") == [{"cells": 288, "day": MONDAY}]
    city.model("cells.yml", "daily: false")
    city.build("cells")
    assert [path.name for path in (tmp_path / "data" / "cells").iterdir()] == ["data.parquet"]


def test_a_removed_model_goes_and_the_users_own_files_stay(city):
    file, data = city.model("names.sql", NAMES), city.root / "data"
    city.build("names")
    (data / "counts").mkdir()
    pl.DataFrame({"n": [1]}).write_parquet(data / "counts" / "data.parquet")
    file.unlink()
    remove_dropped_models(city.pipeline)
    assert sorted(folder.name for folder in data.glob("[!.]*/")) == ["counts", "raw_traces", "road_segments"]
    city.model("counts.sql", NAMES)
    with pytest.raises(InputError, match="would overwrite"):
        city.build("counts")
    assert city.sql("from counts") == [{"n": 1}]


def test_a_file_takes_the_place_of_the_shipped_one(city):
    city.model("bottlenecks.yml", "window_days: 7")
    models = load_models(city.root / "dbt_like_sql").usable
    assert (models["bottlenecks"].spec.window_days, models["bottlenecks"].file.parents[1]) == (7, SHIPPED)


def test_the_checkout_can_be_a_project():
    assert load_models(SHIPPED) == load_models()
    assert not load_models().broken


def test_failed_tests_are_counted_and_the_table_is_kept(city):
    rows = "('ab', 1.0), ('ab', -1.0), ('zz', 11.0), (null, 'nan'::double)"
    city.model("m.sql", f'select * from (values {rows}) as rows(id, "the value")')
    columns = "{id: {not_null: true, references: road_segments.segment_id}, the value: {range: [0, 10]}}"
    city.model("m.yml", f"unique: [id]\ncolumns: {columns}")
    city.build("m")
    pipeline = city.pipeline
    verdicts = {check.name: check.run(pipeline, None) for check in pipeline.step_of["m"].checks}
    assert not any(verdict.passed for verdict in verdicts.values())
    assert {name: verdict.message for name, verdict in verdicts.items()} == {
        "unique_m": "1 of 4 rows break: (id) is unique",
        "not_null_m": "1 of 4 rows break: id is never NULL",
        "range_m": "2 of 4 rows break: the value is at least 0; 2 of 4 rows break: the value is at most 10",
        "relationship_m": "1 of 4 rows break: id is in road_segments.segment_id",
    }


@pytest.mark.parametrize(
    ("files", "words"),
    [
        ({"m.sql": "from {{ ref('hourly_speed') }}"}, "named 'hourly_speed' (did you mean hourly_speeds?)"),
        ({"m.sql": "from {{ ref('m') }}"}, "cycle: m -> m"),
        ({"a.sql": "from {{ ref('m') }}", "m.sql": "from {{ ref('a') }}"}, "cycle: a -> m -> a"),
        ({"m.sql": "from {{ ref('z') }}", "z.sql": "from {{ ref('nothing') }}"}, "it reads z, which is broken"),
        ({"m.sql": "select 1\nfrom {{ source('a', 'b') }}"}, "line 2 has a template that is not a ref"),
        ({"a/m.sql": NAMES, "b/m.sql": NAMES}, "has the same name"),
        ({"m.yml": "daily: true"}, "there is no m.sql"),
        ({"m.sql": NAMES, "m.yml": "dayly: true"}, "dayly is unknown"),
        ({"m.sql": NAMES, "m.yml": "columns: ["}, "not valid YAML"),
        ({"m.sql": NAMES, "m.yml": "columns: {name: {references: roads}}"}, "must be a table and its column"),
        ({"m.sql": NAMES, "m.yml": "daily: true"}, "reads no daily table"),
        ({"m.sql": "from {{ ref('bottlenecks') }}", "m.yml": "daily: true"}, "built after the days"),
    ],
)
def test_a_broken_model_is_named_and_the_others_stay(city, files, words):
    for file, text in files.items():
        city.model(file, text)
    message = broken(city)["m"]
    assert words in message
    assert message.startswith(str(city.root / "dbt_like_sql"))
    assert city.pipeline.step_of["hourly_speeds"].is_daily


@pytest.mark.parametrize("name", ["My model", "class", "completed_speeds"])
def test_an_unusable_name_fails_as_an_asset_of_another_name(city, name):
    city.model(f"{name}.sql", NAMES)
    step = city.pipeline.steps[-1]
    assert step.name.startswith("invalid_")
    with pytest.raises(InputError, match=f"{name}.sql.*Rename the file"):
        city.build(step.name)


def test_hidden_files_are_skipped_and_other_encodings_refused(city):
    city.model(".#m.sql", "nonsense")
    city.model("m.sql", "").write_bytes("select 'Straße'".encode("cp1252"))
    assert list(broken(city)) == ["m"]
    assert "Save it as UTF-8" in broken(city)["m"]


@pytest.mark.parametrize(
    ("sql", "spec", "words"),
    [
        ("select 1 as a;\nselect 2", "", "exactly one SELECT"),
        ("create table t (a int)", "", "exactly one SELECT"),
        ("", "", "exactly one SELECT"),
        ("select\nnam from {{ ref('road_segments') }}", "", "nam"),
        ("select * from road_segments", "", "Read other tables as"),
        (NAMES, "unique: [id]", "names the column id, but the query gives segment_id, name"),
        (NAMES, "columns: {name: {range: [0, 1]}}", "testing that name is at least 0 failed"),
    ],
)
def test_a_query_that_fails_names_its_file_and_keeps_the_old_table(city, sql, spec, words):
    city.model("m.sql", "select 7 as n")
    city.build("m")
    file = city.model("m.sql", sql)
    city.model("m.yml", spec)
    with pytest.raises(InputError, match=words) as caught:
        city.build("m")
    assert caught.value.file == str(file)
    assert city.sql("from m") == [{"n": 7}]


def test_a_model_that_cannot_spill_gets_more_memory(city, monkeypatch):
    monkeypatch.setattr("stc_pipeline.sql.runner.MB_PER_THREAD", 1)
    city.model("middle.sql", "select median(n) as n from range(2000001) as numbers (n)")
    city.build("middle")
    assert city.sql("from middle") == [{"n": 1_000_000}]
