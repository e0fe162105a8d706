import tomllib
from shutil import copytree

import numpy as np
import polars as pl
import pytest

from stc_pipeline.evaluation import options
from stc_pipeline.evaluation.methods import METHODS
from stc_pipeline.evaluation.output.plots import PLOTS
from tests.projects import DAYS, MONDAY, TUESDAY, WEDNESDAY, build, configure, identities, query, stc, trace_file

QUICK = ("--pattern", "runs", "--ratio", "20%", "--cells", 60)


@pytest.fixture(scope="module")
def evaluated(built_town, tmp_path_factory):
    root = copytree(built_town, tmp_path_factory.mktemp("evaluated") / "<b>town")
    before, result = identities(root), stc("evaluate", "--project", root, *QUICK)
    assert result.code == 0, result.err
    assert identities(root) == before
    return root / "evaluation", result


@pytest.mark.slow
def test_every_experiment_gives_tables_and_plots(evaluated):
    folder, result = evaluated
    assert result.out.startswith(f"{WEDNESDAY}; days of history: 2;")
    assert {line.split()[0] for line in result.out.splitlines()} >= set(METHODS)
    assert "linear *" in result.out
    assert "last_value *" not in result.out
    page = (folder / "index.html").read_text()
    assert "&lt;b&gt;town" in page
    assert "<b>" not in page
    assert page.count("<img") == len(PLOTS.keys() - {"live"})
    for name in PLOTS.keys() - {"live"}:
        assert (folder / f"{name}.png").read_bytes().startswith(b"\x89PNG")
        assert len(pl.read_csv(folder / f"{name}.csv", infer_schema=False))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "cases", "unit"),
    [("hidden", "hidden_cells", "kmh"), ("forecast", "forecast_cells", "kmh"), ("vehicles", "vehicle_trips", "s")],
)
def test_all_methods_are_scored_on_the_same_listed_cases(evaluated, name, cases, unit):
    scores, rows = (pl.read_csv(evaluated[0] / f"{table}.csv") for table in (name, cases))
    reference = rows[f"reference_{unit}"].to_numpy()
    assert len(scores) >= 6
    for method, n, error in scores.select("method", "n", "relative_error").rows():
        assert n == len(rows)
        worked = np.linalg.norm(rows[f"{method}_{unit}"].to_numpy() - reference) / np.linalg.norm(reference)
        assert error == pytest.approx(worked, abs=1e-5)


@pytest.mark.slow
def test_references_and_coverage_are_those_of_the_stored_tables(evaluated, built_town):
    columns = "segment_id, epoch(interval_start)::bigint as start, speed_kmh"
    sql = f"select {columns} from interval_speeds where is_covered and day = '{WEDNESDAY}'"
    stored = pl.DataFrame(query(built_town, sql))
    cells = pl.read_csv(
        evaluated[0] / "hidden_cells.csv", try_parse_dates=True, schema_overrides={"segment_id": pl.String}
    )
    both = cells.with_columns(start=pl.col("interval_start").dt.epoch("s")).join(stored, on=["segment_id", "start"])
    assert len(both) == len(cells) > 0
    assert both["reference_kmh"].to_list() == pytest.approx(both["speed_kmh"].to_list(), abs=1e-4)
    assert pl.read_csv(evaluated[0] / "coverage_over_day.csv").filter(min_records=2)["n_covered"].sum() == len(stored)


@pytest.mark.slow
def test_the_seed_alone_decides_the_result(evaluated, built_town, tmp_path):
    def cells(*more):
        result = stc("evaluate", "--project", built_town, "--experiment", "hidden", "--out", tmp_path, *QUICK, *more)
        assert result.code == 0, result.err
        return (tmp_path / "hidden_cells.csv").read_bytes()

    assert cells() == (evaluated[0] / "hidden_cells.csv").read_bytes() != cells("--seed", 1)


@pytest.mark.slow
def test_a_first_day_has_no_profile_and_says_so(built_town, tmp_path):
    chosen = ("--experiment", "forecast", "--experiment", "vehicles", "--day", MONDAY)
    assert f"No history for {MONDAY}" in stc("evaluate", "--project", built_town, "--out", tmp_path, *chosen).err
    forecast = pl.read_csv(tmp_path / "forecast.csv")
    assert forecast.filter(method="profile")["fallback_share"].item() == 1
    assert forecast["relative_error"].is_between(0, 1).all()
    assert pl.read_csv(tmp_path / "vehicles.csv").filter(method="profile")["fallback_share"].item() == 1


@pytest.mark.slow
def test_several_days_are_pooled_and_history_can_be_cut(built_town, tmp_path):
    chosen = ("--experiment", "vehicles", "--experiment", "coverage", "--day", WEDNESDAY, "--day", MONDAY)
    result = stc("evaluate", "--project", built_town, "--out", tmp_path, "--history-days", 1, "--trips", 20, *chosen)
    assert result.out.startswith(f"{MONDAY}, {WEDNESDAY}; days of history: 0 to 1;")
    assert pl.read_csv(tmp_path / "vehicles.csv").filter(method="profile")["n", "fallback_share"].row(0) == (40, 0.5)
    assert pl.read_csv(tmp_path / "vehicles_by_day.csv")["n"].to_list() == [20] * 14


@pytest.mark.slow
def test_ids_stay_text_and_single_vehicles_can_be_withheld(unbuilt_town):
    for day in DAYS:
        header, *lines = trace_file(unbuilt_town, day).read_text().splitlines(keepends=True)
        trace_file(unbuilt_town, day).write_text(header + "".join(f"=1+{line}" for line in lines))
    build(unbuilt_town, [MONDAY], models=False)
    assert stc("evaluate", "--project", unbuilt_town, "--experiment", "vehicles").code == 0
    assert pl.read_csv(unbuilt_town / "evaluation" / "vehicle_trips.csv")["vehicle_id"].str.starts_with("'=1+").all()
    configure(unbuilt_town, publish={"min_vehicles": 3})
    assert stc("evaluate", "--project", unbuilt_town, "--experiment", "vehicles").code == 0
    assert not (unbuilt_town / "evaluation" / "vehicle_trips.csv").exists()


@pytest.mark.slow
def test_experiments_with_nothing_to_score_are_named_and_the_rest_still_run(unbuilt_town):
    header, *lines = trace_file(unbuilt_town, MONDAY).read_text().splitlines(keepends=True)
    one = lines[len(lines) // 2].split(",")[0]
    trace_file(unbuilt_town, MONDAY).write_text(header + "".join(line for line in lines if line.startswith(f"{one},")))
    configure(unbuilt_town, completion={"min_records": 1000})
    build(unbuilt_town, [MONDAY], models=False)
    result = stc("evaluate", "--project", unbuilt_town)
    assert (result.code, result.err.count("has nothing to score")) == (0, 5)
    assert (unbuilt_town / "evaluation" / "coverage.png").exists()
    assert stc("evaluate", "--project", unbuilt_town, "--experiment", "hidden").code == 1
    assert "no trips to tune by" in stc("tune", "--project", unbuilt_town).err


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (("evaluate", "--day", "2020-01-01"), "2020-01-01 has no measured speeds"),
        (("evaluate", "--ratio", "20"), "write it as 0.2 or 20%"),
        (("evaluate", "--ratio", "nan"), "write it as 0.2 or 20%"),
        (("evaluate", "--cells", "0"), "--cells"),
        (("evaluate", "--experiment", "magic"), "'hidden', 'forecast'"),
        (("evaluate", "--out", "stc.toml"), "Give --out another place"),
        (("evaluate", "--out", "inputs/traces"), "taken for traces"),
        (("evaluate", "--out", "inputs/traces/scores"), "taken for traces"),
        (("tune", "--interval", "5"), "--interval"),
    ],
)
def test_a_mistake_gets_one_message_before_any_work(built_town, monkeypatch, arguments, words):
    monkeypatch.chdir(built_town)
    files = set(built_town.glob("[!d]*/**/*"))
    result = stc(*arguments)
    assert result.code != 0
    assert words in result.err
    assert not result.out
    assert set(built_town.glob("[!d]*/**/*")) == files


@pytest.mark.parametrize("command", ["evaluate", "tune"])
def test_unbuilt_and_stale_projects_are_sent_to_stc_run(command, town, unbuilt_town):
    assert "Run `stc run` first" in stc(command, "--project", unbuilt_town).err
    configure(town, interval_s=600)
    assert "is stale (setting interval_s changed). Run `stc run` first" in stc(command, "--project", town).err


def test_a_missing_library_is_named_only_if_it_is_needed(built_town, tmp_path, monkeypatch):
    monkeypatch.setattr(options, "find_spec", lambda name: None if name == "pykrige" else name)
    result = stc("evaluate", "--project", built_town, "--out", tmp_path)
    assert result.code == 1
    assert "needs pykrige, from the `evaluate` extra" in result.err
    assert stc("evaluate", "--project", built_town, "--out", tmp_path, "--experiment", "lags").code == 0


def tuned_errors(result):
    assert result.code == 0, result.err
    rows = (line.split() for line in result.out.splitlines()[3:] if line.strip()[:1].isdigit())
    return {(int(interval_s), int(window)): float(error) for interval_s, window, error, *_ in rows}


@pytest.mark.slow
def test_tune_searches_the_forecast_on_its_own(town):
    configure(town, method="stc")
    options = ("tune", "--project", town, "--interval", 900, "--window", 6, "--trips", 300)
    completed, forecast = (tuned_errors(stc(*options, *more)) for more in ((), ("--forecast",)))
    assert completed.keys() == forecast.keys() == {(900, 6), (900, 12)}
    assert len({*completed.values(), *forecast.values()}) == 4


@pytest.mark.slow
def test_trip_errors_are_given_by_length(evaluated):
    folder, result = evaluated
    rows = pl.read_csv(folder / "vehicles_by_length.csv").filter(method="stc_plus").sort("length_m")
    assert rows["length_m"].to_list()[:2] == [1000, 2000]
    overall = pl.read_csv(folder / "vehicles.csv").filter(method="stc_plus")["relative_error"].item()
    assert rows["relative_error"][0] > rows["relative_error"][1] == pytest.approx(overall, rel=0.1)
    assert "trips_1_km" in result.out


@pytest.mark.slow
def test_tune_prints_settings_that_it_tried_and_changes_nothing(evaluated):
    folder, _ = evaluated
    before = identities(folder.parent), (folder.parent / "stc.toml").read_text()
    result = stc("tune", "--project", folder.parent, "--interval", 1800)
    errors = tuned_errors(result)
    by_evaluate = pl.read_csv(folder / "vehicles.csv").filter(method="stc_plus")["relative_error"].item()
    assert errors[900, 12] == pytest.approx(by_evaluate, abs=1e-4)
    assert errors[1800, 12] != errors[900, 12]
    advice = tomllib.loads(result.out[result.out.index("\ninterval_s = ") :])
    assert errors[advice["interval_s"], advice["completion"]["window"]] <= errors[900, 12]
    assert (identities(folder.parent), (folder.parent / "stc.toml").read_text()) == before


def test_tune_keeps_within_the_limit_on_cells(town):
    configure(
        town,
        method="stc",
        execution={"max_cells_per_day": 100 * query(town, "select count(*) n from road_segments")[0]["n"]},
    )
    result = stc("tune", "--project", town, "--window", 12, "--day", TUESDAY)
    assert result.code == 0
    assert "not trying interval_s = 600" in result.err
    assert "max_cells_per_day" in stc("tune", "--project", town, "--interval", 60).err


@pytest.mark.slow
def test_the_live_experiment_scores_each_lead_beside_the_typical_speeds(town):
    configure(town, live={"horizon_s": 1800})
    result = stc("evaluate", "--project", town, "--experiment", "live")
    assert result.code == 0, result.err
    leads = pl.read_csv(town / "evaluation" / "live.csv")
    assert leads["lead_s"].is_sorted()
    assert leads["n"].min() > 0
    assert leads["live_error"].to_numpy() == pytest.approx(leads["typical_error"].to_numpy(), rel=0.3)
    assert (town / "evaluation" / "index.html").read_text().count("<img") == 1
