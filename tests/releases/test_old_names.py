"""Programs written against release 0.1.0 keep working. names-0.1.0.txt lists each of its modules' own names."""

import subprocess
import sys
import warnings
from importlib import import_module
from pathlib import Path

import pytest

from tests.projects import TUESDAY
from tests.releases.test_stored_project import unpack

LINES = Path(__file__).with_name("names-0.1.0.txt").read_text().splitlines()
OLD_PROGRAM = """
import sys
from pathlib import Path
from stc_pipeline.defs.build import build_definitions, build_job
from stc_pipeline.project import open_project
from stc_pipeline.steps.freshness import known_days
from stc_pipeline.steps.pipeline import open_work
from stc_pipeline.steps.running import run_step

work = open_work(open_project(Path(sys.argv[1])))
run_step(work, work.step_of["raw_traces"], known_days(work)[-1], force=True)
print(work.store.build("raw_traces", known_days(work)[-1]).rows, build_job(sys.argv[1], []).name)
"""


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
def test_every_old_name_imports(built_town, monkeypatch):
    monkeypatch.setenv("STC_PROJECT", str(built_town))
    modules = dict(line.split(":") for line in LINES)
    assert len(modules) > 100
    found = {module: import_module(f"stc_pipeline.{module}") for module in modules}
    assert [(m, name) for m, names in modules.items() for name in names.split() if not hasattr(found[m], name)] == []


def test_an_old_name_is_the_new_thing_and_says_where_it_is():
    from stc_pipeline.publish import day

    with pytest.warns(DeprecationWarning, match="is now stc_pipeline.publish.day.DayAxes"):
        assert day.Layout is day.DayAxes
    with warnings.catch_warnings(action="error"), pytest.raises(AttributeError):
        _ = day.Nothing


@pytest.mark.slow
def test_an_old_program_runs_on_an_old_store_with_warnings(tmp_path):
    root = unpack(tmp_path)
    done = subprocess.run([sys.executable, "-c", OLD_PROGRAM, root], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert int(done.stdout.split()[0]) > 0
    assert done.stdout.split()[1] == "build_day"
    assert "DeprecationWarning: stc_pipeline.steps.running is now stc_pipeline.engine.runner" in done.stderr


@pytest.mark.slow
def test_the_old_history_of_runs_belongs_to_todays_assets(tmp_path):
    from stc_pipeline.defs.build import build_definitions
    from stc_pipeline.hosting.instance import open_instance
    from stc_pipeline.project import open_project

    project = open_project(unpack(tmp_path))
    repository = build_definitions(project).get_repository_def()
    with open_instance(project) as instance:
        assert {run.job_name for run in instance.get_runs()} == {"build_day"}
        keys = instance.get_asset_keys()
        assert set(keys) <= repository.asset_graph.get_all_asset_keys()
        assert str(TUESDAY) in instance.get_materialized_partitions(
            next(k for k in keys if k.path == ["completed_speeds"])
        )
    assert repository.has_schedule_def("build_yesterday")
    assert repository.has_sensor_def("rebuild_stale_days")
