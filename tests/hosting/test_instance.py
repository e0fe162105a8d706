import subprocess
import sys
from pathlib import Path
from shutil import copytree

import dagster as dg
import psutil
import pytest

from stc_pipeline.defs.location import served_project
from stc_pipeline.defs.runs import is_dead, process_name
from stc_pipeline.hosting.instance import dagster_home
from stc_pipeline.project import open_project
from tests.projects import configure


@pytest.mark.parametrize("name", ["town [2024]", "a*b", "why?", "50%25"])
def test_our_settings_reach_dagster_from_an_awkward_path(built_town, tmp_path, monkeypatch, name):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "cache"))
    root = copytree(built_town, tmp_path / name)
    configure(root, execution={"concurrent_runs": 3})
    monkeypatch.setenv("DAGSTER_HOME", str(dagster_home(open_project(root))))
    with dg.DagsterInstance.get() as instance:
        assert not instance.telemetry_enabled
        assert instance.get_concurrency_config().run_queue_config.max_concurrent_runs == 3
        assert Path(instance.root_directory).resolve().is_relative_to(root)
    assert served_project().root == root


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux derives a start time from the present clock")
def test_setting_the_clock_kills_no_run(monkeypatch):
    with subprocess.Popen([sys.executable, "-c", "input()"], stdin=subprocess.PIPE) as child:
        owner, started = process_name(child.pid), psutil.Process(child.pid).create_time()
        monkeypatch.setattr(psutil.Process, "create_time", lambda self: started + 3600)
        assert not is_dead(owner)
        child.communicate(b"\n")
    assert is_dead(owner)
