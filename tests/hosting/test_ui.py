"""`stc ui` as an operator meets it: a real web server, daemon and browser."""

import re
import time
from datetime import datetime, timedelta
from shutil import copytree, rmtree
from zoneinfo import ZoneInfo

import pytest

from stc_pipeline.cli.demo import create_demo
from stc_pipeline.store.schemas import TABLES
from tests.browser import browser_page, screenshot
from tests.projects import assert_same_tables, build, configure, query, stale, stc, trace_file
from tests.servers import ask_dagster, finished_runs, free_port, served, wait_for

pytestmark = pytest.mark.slow
ZONE = ZoneInfo("Australia/Brisbane")


def ticks(port, name):
    selector = f'{{repositoryLocationName: "stc_pipeline", repositoryName: "__repository__", name: "{name}"}}'
    fields = "... on InstigationState { ticks { status } }"
    return ask_dagster(port, f"instigationStateOrError(instigationSelector: {selector}) {{ {fields} }}").get("ticks")


def click_through_a_backfill(page, port, days):
    page.goto(f"http://127.0.0.1:{port}/asset-groups")
    for group in {table.group for table in TABLES.values()} - {"live"}:  # that one needs [live]
        page.get_by_role("button", name=f"asset_group {group}").wait_for()
    page.get_by_role("button", name="Materialize all").click()
    dialog = page.get_by_role("dialog")
    dialog.get_by_role("textbox").fill(f"[{days[0]}...{days[-1]}]")
    page.keyboard.press("Enter")
    dialog.get_by_text(f"{len(days)} partitions", exact=True).wait_for()
    screenshot(page, "launch")
    dialog.get_by_role("button", name="Launch backfill").click()

    def ended():
        listing = ask_dagster(port, "partitionBackfillsOrError { ... on PartitionBackfills { results { id status } } }")
        return [backfill for backfill in listing["results"] if backfill["status"] != "REQUESTED"]

    dialog.wait_for(state="hidden")
    page.goto("about:blank")  # the graph keeps the server busy
    (backfill,) = wait_for(ended, "the backfill to end")
    assert backfill["status"] == "COMPLETED_SUCCESS"
    page.goto(f"http://127.0.0.1:{port}/runs/b/{backfill['id']}")
    page.get_by_text(re.compile(r"Status\s*Succeeded")).first.wait_for()
    screenshot(page, "backfill")


def look_at_an_asset(page, port, root, day):
    table = TABLES["matched_points"]
    page.goto(f"http://127.0.0.1:{port}/assets/{table.name}")
    for column in table.columns:
        page.get_by_role("cell", name=column.name, exact=True).first.wait_for()
    screenshot(page, "asset")

    page.goto(f"http://127.0.0.1:{port}/assets/{table.name}?view=partitions&partition={day}")
    (count,) = query(root, f"select count(*) as n from matched_points where day = '{day}'")
    assert str(count["n"]) in page.get_by_role("row").filter(has_text="partition_row_count").inner_text()
    for name in ("matched_share", "seconds"):
        page.get_by_role("row").filter(has_text=name).wait_for()
    screenshot(page, "partition")


def test_a_backfill_by_clicks_then_the_sensor_and_the_schedule_after_a_restart(tmp_path):
    root, port, now = tmp_path / "town", free_port(), datetime.now(ZONE)
    # The late file is the hard kind: from before the first partition, and history to every other day.
    late_day, *days = (now.date() - timedelta(days=back) for back in (6, 5, 4, 3))
    create_demo(root, "tiny", late_day, len(days) + 1)
    late_file = trace_file(root, late_day).rename(tmp_path / "late.csv")
    # The sensor looks once and the schedule is hours away, so that only the backfill can build anything.
    configure(root, schedule={"sensor_interval_s": 86_400, "delay_minutes": (now.hour + 12) % 24 * 60})
    build(root)
    wanted = copytree(root, tmp_path / "wanted")

    with browser_page() as page, served(root, port) as server:
        wait_for(lambda: ticks(port, "rebuild_stale_days") == [{"status": "SKIPPED"}], "the sensor", server)
        assert "running already" in stc("ui", "--project", root, "--port", free_port()).err
        for table in (root / "data").glob("[!.]*/"):
            if table.name != "rejected_records":  # its rows without a day belong to no backfill
                rmtree(table)
        click_through_a_backfill(page, port, days)
    assert stale(root) == set()
    assert_same_tables(root, wanted)

    # The daemon makes up for a scheduled time that passes before it is up.
    due = datetime.fromtimestamp(time.time() + 60, ZONE)
    yesterday = str(due.date() - timedelta(days=1))
    configure(root, schedule={"sensor_interval_s": 5, "settle_s": 0, "delay_minutes": due.hour * 60 + due.minute})
    with browser_page() as page, served(root, port) as server:
        late_file.rename(trace_file(root, late_day))
        look_at_an_asset(page, port, root, days[1])
        page.goto("about:blank")

        by_sensor = wait_for(lambda: finished_runs(port, "dagster/sensor_name", "rebuild_stale_days"), "a run", server)
        assert by_sensor[str(late_day)] == "SUCCESS"
        scheduled = wait_for(lambda: finished_runs(port, "dagster/schedule_name", "build_yesterday"), "a run", server)
        assert scheduled == {yesterday: "SUCCESS"}
        wait_for(lambda: not stale(root), "every day to be fresh", server)
        page.goto(f"http://127.0.0.1:{port}/automation")
        for name in ("build_yesterday", "rebuild_stale_days"):
            page.get_by_text(name).wait_for()
        screenshot(page, "automation")

        # Yesterday the feed was silent.
        page.goto(f"http://127.0.0.1:{port}/assets/raw_traces?view=checks&checkDetail=enough_records")
        page.get_by_text("Execution history").click()
        page.get_by_text("Failed", exact=True).first.wait_for()
        screenshot(page, "red-check")
