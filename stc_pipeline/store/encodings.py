"""How each column is stored in Parquet."""

from typing import Any

import pyarrow as pa

GRIDS = ("completed_speeds", "predicted_speeds", "live_speeds")
# Times that rise in small steps, which deltas store in less time and space.
RISING = ("recorded_at", "entered_at", "left_at", "known_at")
# Floats with few values. On the others, trying a dictionary would double the time to write.
REPEATING = ("step_s", "dwell_s", "n_reports", "report_time_s", "report_distance_m")
# Floats whose last digits are noise. Storing their bytes apart lets the first ones be compressed.
NOISY = ("live_time_s", "pass_time_s", "error_m", "travel_time_s")


def encodings(table: str, schema: pa.Schema) -> dict[str, Any]:
    """Options of a ParquetWriter."""
    floats = [field.name for field in schema if pa.types.is_floating(field.type) and field.name not in REPEATING]
    times = [field.name for field in schema if pa.types.is_timestamp(field.type)]
    special = {name: "DELTA_BINARY_PACKED" for name in times if name in RISING}
    special |= {name: "BYTE_STREAM_SPLIT" for name in floats if name in NOISY}
    # Minima and maxima let a reader skip row groups only on the columns that rows are ordered by.
    key = "segment_id" if table in GRIDS else "vehicle_id"
    return {
        "compression": "zstd",
        "compression_level": 1,
        "write_page_checksum": True,
        "use_dictionary": [name for name in schema.names if name not in (*special, *floats)],
        "column_encoding": special,
        "write_statistics": [name for name in schema.names if name in (*times, key)],
    }
