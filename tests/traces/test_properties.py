from collections import Counter
from unittest.mock import patch

import polars as pl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from stc_pipeline.traces.cache import loading, writing
from stc_pipeline.traces.formats import streams

HEADER = "id,time,lon,lat,speed_kmh,heading\n"
MIDNIGHT = 1_715_040_000
# Few values, so that duplicates, ties and jumps are common.
RECORD = st.tuples(
    st.sampled_from(["7", "007", "a", "B", "é", "z"]),
    st.integers(-6, 6).map(lambda step: str(MIDNIGHT + 20 * step)),
    st.sampled_from(["13.4", "13.4001", "13.402", "13.9"]),
    st.sampled_from(["52.5", "52.501"]),
    st.sampled_from(["", "0", "30", "-1"]),
    st.sampled_from(["", "90"]),
).map(",".join)
FAULT = st.sampled_from(
    [f"a,{MIDNIGHT},0,0,,", "a,soon,13.4,52.5,,", f",{MIDNIGHT},13.4,52.5,,", f"a,{MIDNIGHT},,1,,", "a,1,2,3,4,5,6"]
)
# A file that is mostly faults is refused whole, so each fault travels with a record.
GROUPS = st.lists(st.tuples(RECORD) | st.tuples(RECORD, FAULT), min_size=1, max_size=30)


def as_file(groups):
    return HEADER + "".join(f"{line}\n" for group in groups for line in group)


@settings(max_examples=40)
@given(GROUPS)
def test_every_row_is_accepted_or_rejected_once(read, groups):
    found = read(as_file(groups))
    assert len(found.rows) + len(found.reasons) == sum(map(len, groups))
    assert len(found.reasons) == len(found.rejected)
    assert not found.frame.select("vehicle_id", "recorded_at").is_duplicated().any()


@pytest.mark.slow
@settings(max_examples=25)
@given(GROUPS, st.randoms(), st.integers(1, 4), st.integers(1, 20), st.integers(1, 12))
def test_order_files_and_chunks_change_nothing(read, groups, random, n_files, chunk_rows, run_rows):
    expected = read(as_file(groups))
    random.shuffle(groups)
    with (
        patch.multiple(writing, RUN_ROWS=run_rows, GROUP_ROWS=3),
        patch.multiple(loading, BATCH_ROWS=3),
        patch.multiple(streams, FIRST_BLOCK_BYTES=150, BLOCK_BYTES=100),
    ):
        found = read({f"{n}.csv": as_file(groups[n::n_files]) for n in range(n_files)}, chunk_rows=chunk_rows)
    assert found.rows == expected.rows
    assert Counter(row[2] for row in found.rejected) == Counter(row[2] for row in expected.rejected)


@pytest.mark.slow
@settings(max_examples=30)
@given(st.text('a1,;"\n\r\t .:-\0', max_size=60))
def test_any_damage_leaves_the_rows_before_it(read, junk):
    found = read(HEADER + "".join(f"v,{MIDNIGHT + second},13.4,52.5,,\n" for second in range(40)) + junk)
    assert len(found.rows) == 40


@settings(max_examples=25)
@given(st.lists(st.tuples(st.floats(1, 180), st.integers(0, 999_999)), min_size=1, max_size=5))
def test_the_cache_loses_nothing(read, values):
    lines = [f'"é ""{n}",2024-05-06T10:00:00.{us:06}Z,{lon!r},52.5,,\n' for n, (lon, us) in enumerate(values)]
    found = read(HEADER + "".join(lines)).frame
    assert found["vehicle_id"].to_list() == [f'é "{n}' for n in range(len(values))]
    assert found.select("lon", pl.col("recorded_at").dt.microsecond()).rows() == values
