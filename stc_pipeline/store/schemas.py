"""What describes a table, and the columns that several tables share. The tables are declared in `tables/`."""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from importlib import import_module

import pyarrow as pa

TYPES = {
    "VARCHAR": pa.string(),
    "DOUBLE": pa.float64(),
    "FLOAT": pa.float32(),
    "INTEGER": pa.int32(),
    "BIGINT": pa.int64(),
    "BIGINT[]": pa.list_(pa.int64()),
    "VARCHAR[]": pa.list_(pa.string()),
    "BOOLEAN": pa.bool_(),
    "DATE": pa.date32(),
    "TIMESTAMPTZ": pa.timestamp("us", "UTC"),
    "GEOMETRY": pa.binary(),
}


@dataclass(frozen=True)
class Column:
    name: str
    type: str
    description: str
    is_personal: bool = False
    """Whether it can name a vehicle or a person. `stc forget` removes what has such a column or takes its values."""


@dataclass(frozen=True)
class Table:
    """A daily table also has a `day` column, which comes from its folder's name."""

    name: str
    group: str
    description: str
    columns: tuple[Column, ...]
    is_daily: bool = True

    @property
    def is_personal(self) -> bool:
        return any(column.is_personal for column in self.columns)

    @property
    def arrow_schema(self) -> pa.Schema:
        return pa.schema([(column.name, TYPES[column.type]) for column in self.columns])

    def with_kept(self, names: Iterable[str]) -> pa.Schema:
        """The schema with the user's own columns after it, as text. `names` may have the table's too."""
        own = self.arrow_schema
        return pa.schema([*own, *(pa.field(name, pa.string()) for name in names if name not in own.names)])


class _Declared(Mapping[str, Table]):
    """The declarations import the store, so they are loaded only when a table is first looked up."""

    @cached_property
    def _tables(self) -> dict[str, Table]:
        return dict(import_module("stc_pipeline.tables.registry").declared_tables())

    def __getitem__(self, name: str) -> Table:
        return self._tables[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._tables)

    def __len__(self) -> int:
        return len(self._tables)


TABLES: Mapping[str, Table] = _Declared()
"""The pipeline's own tables, each after those that it reads."""

DAY = Column("day", "DATE", "Local date in the project's time zone.")
SEGMENT = Column("segment_id", "VARCHAR", "The directed road segment.")
UPSTREAM = Column("upstream_id", "VARCHAR", "A segment from which traffic reaches `segment_id`.")
VEHICLE = Column("vehicle_id", "VARCHAR", "The vehicle, as the input spells it.", is_personal=True)
FIRST_VEHICLE = Column(
    "first_vehicle_id", "VARCHAR", "If the vehicle had several ids that day, the first; else NULL.", is_personal=True
)
RECORDED = Column("recorded_at", "TIMESTAMPTZ", "When the position was taken.")
INTERVAL = Column("interval_start", "TIMESTAMPTZ", "Start of the interval.")
WINDOW = Column("window_start", "TIMESTAMPTZ", "Start of the window of `completion.window` intervals.")
LAG = Column("lag_intervals", "INTEGER", "Whole intervals that traffic takes from the upstream segment to this one.")
REPORTED = Column("speed_kmh", "FLOAT", "Speed that the vehicle reported; NULL if it gave none.")
TRIP = Column("trip_ref", "VARCHAR", "The trip that the record names, if any. Between trips, a vehicle lays over.")
JOURNEY = Column("journey_start", "VARCHAR", "That trip's start date and time, as far as the record gives them.")
AT_STOP = Column("is_at_stop", "BOOLEAN", "Whether the record says `STOPPED_AT`; NULL if it has no such status.")
CORRIDOR = Column("corridor", "VARCHAR", "Its name in stc.toml.")
# Files are often named after vehicles.
SOURCE_FILE = Column("source_file", "VARCHAR", "The trace file.", is_personal=True)
AS_OF = Column("as_of", "TIMESTAMPTZ", "The time of the tick.")
