import itertools
from types import SimpleNamespace

import polars as pl
import pytest

from stc_pipeline.config.traces import TraceSettings
from stc_pipeline.traces.cache.staging import stage


def write_files(root, files):
    for name, content in files.items():
        path = root / "traces" / name
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(content.encode() if isinstance(content, str) else content)


def tables(staged, chunk_rows=1_000_000):
    """Both tables over all days, in forms that are short to assert on. No row may go missing on the way."""
    accepted, rejected = [], [staged.undated_rejects()]
    assert rejected[0].height == staged.rows_read(None)
    for day in staged.days:
        chunks = list(staged.read_day(day, chunk_rows))
        assert sum(good.height + bad.height for good, bad in chunks) == staged.rows_read(day)
        accepted += [good for good, _ in chunks]
        rejected += [bad for _, bad in chunks]
    frame = pl.concat(accepted) if accepted else pl.DataFrame()
    refused = pl.concat(rejected).sort("source_file", "row_number")
    return SimpleNamespace(
        frame=frame,
        rows=[(vehicle, time.isoformat().removesuffix("+00:00"), *rest) for vehicle, time, *rest in frame.rows()],
        rejected=refused.rows(),
        reasons=dict(refused.select("row_number", "reason").rows()),
        days=[day.isoformat() for day in staged.days],
        warnings="\n".join(staged.warnings),
        errors="\n".join(failure.message for failure in staged.failures),
    )


@pytest.fixture(scope="session", name="write_files")
def write_files_fixture():
    return write_files


@pytest.fixture(scope="session", name="tables")
def tables_fixture():
    return tables


@pytest.fixture(scope="session")
def read(tmp_path_factory):
    """Stage some text, or files by name, in a new project. Times come back in UTC."""
    folder, numbers = tmp_path_factory.mktemp("projects"), itertools.count()

    def read(files, zone="UTC", chunk_rows=1_000_000, **settings):
        root = folder / str(next(numbers))
        write_files(root, files if isinstance(files, dict) else {"a.csv": files})
        return tables(stage(root, TraceSettings(paths=["traces"], **settings), zone, root / "cache"), chunk_rows)

    return read
