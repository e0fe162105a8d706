"""A project whose files come and go, with a note of the records that it must never lose."""

import copy
from datetime import date, timedelta
from shutil import copytree, rmtree

import polars as pl

from stc_pipeline.project import open_project
from tests.fleets import DAY_S, START_S, high_street, init, write_roads, write_traces
from tests.projects import DAYS, configure, stc
from tests.scenes import drive

MAPS = ([0, 400, 800, 1200], [0, 300, 600, 900, 1200], [0, 1200])
DERIVED = ("matched_points", "traversals", "probe_evidence", "completed_speeds")


def keys(rows):
    return list(rows.select("vehicle_id", pl.col("recorded_at").dt.epoch("s")).iter_rows())


def damage_within(file):
    """Its size and its footer stay as they were."""
    data = bytearray(file.read_bytes())
    end = len(data) - 8 - int.from_bytes(data[-8:-4], "little")
    data[4:end] = b"\xa5" * (end - 4)
    file.write_bytes(data)


class Archive:
    """Each event takes a number, which chooses the day or the file."""

    EVENTS = (
        *("add", "copy", "delete", "rename", "roll", "correct", "send_backlog", "empty"),
        *("change_setting", "change_map", "damage", "forget", "restore_only_tables"),
    )

    def __init__(self, root):
        self.root, self.files, self.serial = root, {}, 0
        self.accepted, self.withdrawn, self.speeds = set(), set(), {}
        self.forgotten_before = date.min
        self.change_map(0)
        for day in range(len(DAYS)):
            self.add(day)
        assert init(root, interval_s=3600).code == 0
        self.store = open_project(root).store

    def copied_to(self, root):
        other = copy.copy(self)
        other.root, other.store = copytree(self.root, root), open_project(root).store
        for name in ("files", "accepted", "withdrawn", "speeds"):
            setattr(other, name, getattr(self, name).copy())
        return other

    def _drive(self, day):
        """Each is later than all before it."""
        self.serial += 1
        start_s = START_S + day * DAY_S + self.serial * 150
        return self._noisy_drive(start_s, f"cab{self.serial % 3}")

    def _noisy_drive(self, start_s, vehicle):
        """The very same places at another time would be the same drive, with its clock corrected."""
        return drive([(0, 0), (1200, 0)], 15, 1, start_s, speed_ms=10, start_s=start_s, vehicle=vehicle)

    def _write(self, rows, name=None):
        self.serial += 1
        name = name or f"export{self.serial}.csv"
        self.files[name] = rows
        write_traces(self.root, rows, name)

    def _pick(self, number):
        return sorted(self.files)[number % len(self.files)]

    def add(self, number):
        self._write(pl.concat(self._drive(number % len(DAYS)) for _ in range(2)))

    def copy(self, number):
        if self.files and len(self.files[self._pick(number)]):
            self._write(self.files[self._pick(number)])

    def delete(self, number):
        if self.files:
            del self.files[name := self._pick(number)]
            (self.root / "traces" / name).unlink()

    def rename(self, number):
        if self.files and len(rows := self.files[self._pick(number)]):
            self.delete(number)
            self._write(rows)

    def roll(self, number):
        """The export's window moves on: its first drive goes, and a new one comes."""
        if self.files and len(rows := self.files[name := self._pick(number)]):
            later = self._drive(DAYS.index(rows["recorded_at"][0].date()))
            self._write(pl.concat([rows[len(rows) // 2 :], later]), name)

    def correct(self, number):
        """A row is taken out of the middle, on purpose."""
        if self.files and len(rows := self.files[name := self._pick(number)]) > 6:
            self.withdrawn.update(keys(rows[3]))
            self._write(pl.concat([rows[:3], rows[4:]]), name)

    def send_backlog(self, number):
        """A rolling export now has one tracker's old buffer, every vehicle's latest drive, and nothing between."""
        if self.files and len(rows := self.files[name := self._pick(number)]):
            day = DAYS.index(rows["recorded_at"][0].date())
            start_s = START_S + day * DAY_S - 150 * (self.serial + 1)
            backlog = self._noisy_drive(start_s, rows["vehicle_id"][0])
            self._write(pl.concat([backlog, *(self._drive(day) for _ in range(3))]), name)

    def empty(self, number):
        """An export is caught while it is being written: it has its header, or not even that."""
        if self.files:
            name = self._pick(number)
            self.files[name] = self.files[name].clear()
            (self.root / "traces" / name).write_text("vehicle_id,recorded_at,lon,lat\n" if number % 2 else "")

    def restore_only_tables(self, number):
        """A backup has the tables' folders and the old maps, but no mark and no cache."""
        for name in (".retained", ".cache", ".unrecorded"):
            rmtree(self.store.root / name, ignore_errors=True)
        (self.store.root / "forgotten-before.txt").unlink(missing_ok=True)

    def change_setting(self, number):
        choices = ({"interval_s": 1800}, {"interval_s": 3600}, {"traces": {"max_speed_kmh": 150 + number}})
        configure(self.root, **choices[number % len(choices)])

    def change_map(self, number):
        write_roads(self.root, high_street(MAPS[number % len(MAPS)], junctions=[]))

    def damage(self, number):
        day = DAYS[number % len(DAYS)]
        file = self.store.path(DERIVED[number % len(DERIVED)], day)
        if file.exists() and not self.store.is_forgotten(day):
            damage_within(file)

    def forget(self, number):
        before = DAYS[number % 2] + timedelta(1)
        if stc("forget", "--project", self.root, "--before", before).code == 0:
            self.forgotten_before = max(self.forgotten_before, before)
            for day in (day for day in self.store.days("completed_speeds") if day < before):
                self.speeds.setdefault(day, self.store.built_path("completed_speeds", day).read_bytes())

    def _remembered(self, records):
        first_day = (self.forgotten_before - date(1970, 1, 1)).days
        return {record for record in records if record[1] // DAY_S >= first_day}

    def check(self, is_up_to_date=False):
        stored = [key for day in self.store.days("raw_traces") for key in keys(self.store.read("raw_traces", day))]
        assert len(stored) == len(set(stored))
        assert self._remembered(self.accepted - self.withdrawn) <= set(stored)
        assert self._remembered(stored) == set(stored)
        if is_up_to_date:
            present = self._remembered(key for rows in self.files.values() for key in keys(rows))
            assert present <= set(stored) <= present | self.accepted
        for day, content in self.speeds.items():
            assert self.store.built_path("completed_speeds", day).read_bytes() == content
        self.accepted |= set(stored)
