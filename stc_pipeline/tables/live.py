"""live_speeds, live_events and live_closures."""

from stc_pipeline.engine.pipeline import TableBuild
from stc_pipeline.store.schemas import AS_OF, INTERVAL, SEGMENT, Column, Table
from stc_pipeline.tables.answers import EVENT_COLUMNS
from stc_pipeline.tables.closures import CLOSURE_COLUMNS
from stc_pipeline.tables.support.declaring import table

EVENT_ID = Column("event_id", "VARCHAR", "The same at every tick, for as long as it lasts.")


@table(
    Table(
        "live_speeds",
        "live",
        "One row per segment and interval, from the last one that has ended to the horizon. Each tick replaces it.",
        (
            SEGMENT,
            INTERVAL,
            AS_OF,
            Column("speed_kmh", "FLOAT", "Estimated or forecast mean speed of traffic."),
            Column("speed_low_kmh", "FLOAT", "Lower end of an 80% band; NULL under the published method."),
            Column("speed_high_kmh", "FLOAT", "Upper end of that band."),
            Column("typical_speed_kmh", "FLOAT", "The speed that the earlier days alone would lead one to expect."),
            Column("source", "VARCHAR", "As in completed_speeds. `history` and `default` mean no recent evidence."),
            Column("jam_probability", "FLOAT", "Chance that the road is jammed; NULL under the published method."),
            Column("newest_record_at", "TIMESTAMPTZ", "The fleet's newest record; NULL if none since yesterday began."),
            Column(
                "pooled_speed_kmh",
                "FLOAT",
                "With `publish.min_vehicles` above 1: the mean of that many vehicles in the last whole ten minutes.",
            ),
        ),
        is_daily=False,
    ),
    Table(
        "live_events",
        "live",
        "One row per jam that is going on, with `ended_at` NULL. Each tick replaces it.",
        (
            *EVENT_COLUMNS,
            AS_OF,
            EVENT_ID,
            Column("queue_m", "FLOAT", "The road that is jammed now, in all its branches."),
        ),
        is_daily=False,
    ),
    Table(
        "live_closures",
        "live",
        "One row per road that is closed now, with `ended_at` NULL. Each tick replaces it.",
        (*CLOSURE_COLUMNS, AS_OF, EVENT_ID),
        is_daily=False,
    ),
)
def live_speeds(build: TableBuild) -> None:
    """No run builds these, since each tick replaces them: see live/tick.py. SQL models may read them."""
