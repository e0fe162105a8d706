"""A project whose pipeline tables are written by hand, and whose SQL models are built for real."""

from datetime import UTC, date, datetime, timedelta
from zoneinfo import ZoneInfo

import pyarrow as pa
import shapely

from stc_pipeline.core.digests import fingerprint
from stc_pipeline.engine.pipeline import Pipeline, Step
from stc_pipeline.engine.runner import run_step
from stc_pipeline.project import open_project
from stc_pipeline.store.catalog import connect
from stc_pipeline.store.schemas import TABLES
from stc_pipeline.tables.registry import core_steps
from stc_pipeline.tables.sql_models import model_steps

MONDAY, TUESDAY, SATURDAY = date(2024, 5, 6), date(2024, 5, 7), date(2024, 5, 11)
ZONE = "Europe/Berlin"
DEFAULT_KMH = 50.0


def road(segment_id, start, end, name, nodes, length_m=1000.0, road_class="primary"):
    points = {"a": (13.40, 52.50), "b": (13.41, 52.50), "c": (13.41, 52.51)}
    return {
        "segment_id": segment_id,
        "from_node": start,
        "to_node": end,
        "length_m": length_m,
        "name": name,
        "road_class": road_class,
        "speed_limit_kmh": DEFAULT_KMH,
        "osm_way_id": nodes and 7,
        "osm_node_ids": nodes,
        "geometry": shapely.LineString([points[start], points[end]]).wkb,
    }


ROADS = [
    road("ab", "a", "b", "High Street", [1, 9_000_000_001, 2]),
    road("ba", "b", "a", "High Street", [2, 9_000_000_001, 1]),
    road("bc", "b", "c", "Mill Lane", [2, 3], 500.0, "residential"),
]


class City:
    """Every cell is a default of 50 km/h until a test says otherwise."""

    def __init__(self, root, days=(MONDAY,), interval_s=900, zone=ZONE, roads=ROADS):
        self.root, self.days, self.roads, self.zone, self.interval_s = root, days, roads, zone, interval_s
        self.cells, self.default = {}, {"speed_kmh": DEFAULT_KMH, "source": "default"}
        self.rows = {name: [] for name in TABLES}
        self.configure()

    def configure(self, more=""):
        self.root.mkdir(parents=True, exist_ok=True)
        head = f'timezone = "{self.zone}"\ninterval_s = {self.interval_s}\n'
        (self.root / "stc.toml").write_text(head + '[network]\npath = "x"\n[traces]\npaths = ["y"]\n' + more)
        self.project = open_project(self.root)

    def at(self, clock, day=MONDAY):
        return datetime.fromisoformat(f"{day}T{clock}").replace(tzinfo=ZoneInfo(self.zone)).astimezone(UTC)

    def speeds(self, segment, clock, speeds, source="measured", day=MONDAY, vehicles=5, band=None):
        """Consecutive intervals. As under the published method, a measured cell's speed is its measurement."""
        for number, speed in enumerate(speeds):
            start = self.at(clock, day) + timedelta(seconds=number * self.interval_s)
            ends = {"speed_low_kmh": speed - band, "speed_high_kmh": speed + band} if band is not None else {}
            self.cells[segment, start] = {"speed_kmh": speed, "source": source, **ends}
            if source == "measured":
                cell = {"segment_id": segment, "interval_start": start, "speed_kmh": speed, "is_covered": True}
                self.add("interval_speeds", day, **cell, n_records=2 * vehicles, n_vehicles=vehicles)

    def drive(self, vehicle, segment, clock, seconds, day=MONDAY, distance_m=1000.0):
        start = self.at(clock, day)
        times = {"entered_at": start, "left_at": start + timedelta(seconds=seconds)}
        self.add("traversals", day, vehicle_id=vehicle, segment_id=segment, distance_m=distance_m, **times)

    def quarters(self, segment, clock, seconds, day=MONDAY):
        """A pass of each duration, ending in consecutive quarters of an hour."""
        for number, taken in enumerate(seconds):
            end = self.at(clock, day) + timedelta(seconds=900 * number + 450)
            times = {"entered_at": end - timedelta(seconds=taken), "left_at": end}
            self.add("traversals", day, vehicle_id="cab", segment_id=segment, distance_m=1000.0, **times)

    def close(self, segment, start, end, day=MONDAY):
        name = next(road["name"] for road in self.roads if road["segment_id"] == segment)
        times = {"started_at": self.at(start, day), "ended_at": end and self.at(end, day)}
        self.add("closed_segments", day, segment_id=segment, name=name, n_passes=1, expected_passes=67, **times)

    def add(self, table, day, **row):
        self.rows[table].append((day, row))

    def model(self, file, text):
        path = self.root / "dbt_like_sql" / file
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(text, encoding="utf-8")
        return path

    def _table(self, table, day):
        if table == "road_segments":
            return self.roads
        if table != "completed_speeds":
            return [row for its_day, row in self.rows[table] if its_day == day]
        starts = [datetime.fromtimestamp(us / 1e6, UTC) for us in self.project.grid(day).starts_us().tolist()]
        keys = [(segment["segment_id"], start) for start in starts for segment in self.roads]
        return [{"segment_id": key[0], "interval_start": key[1], **self.cells.get(key, self.default)} for key in keys]

    def _step(self, table):
        if table.name in ("calendar", "segment_names", "zone_segments"):
            return next(step for step in core_steps(self.project.settings) if step.name == table.name)

        def write(job):
            with job.writer(table.name) as out:
                out.write(pa.Table.from_pylist(self._table(table.name, job.day), table.arrow_schema))

        return Step((table,), write, sources=lambda pipeline, day: {"rows": fingerprint(self._table(table.name, day))})

    @property
    def pipeline(self):
        return Pipeline(self.project, (*map(self._step, TABLES.values()), *model_steps(self.root)))

    def build(self, *tables, days=None):
        """The tables named and what they need, or everything. Returns the names of what was stale."""
        pipeline, built = self.pipeline, set()
        wanted = {"raw_traces", *(tables or pipeline.step_of)}  # a day with speeds alone counts as forgotten
        for step in reversed(pipeline.steps):
            wanted |= {need.table for need in step.needs if step.name in wanted}
        for step in pipeline.steps:
            for day in (days or self.days) if step.is_daily else [None]:
                if step.name in wanted and run_step(pipeline, step, day).was_built:
                    built.add(step.name)
        return built

    def sql(self, query):
        with connect(self.project.store, self.zone, only=query) as session:
            result = session.execute(query)
            names = [column[0] for column in result.description]
            return [dict(zip(names, row, strict=True)) for row in result.fetchall()]
