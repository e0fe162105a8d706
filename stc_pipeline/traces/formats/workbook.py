"""Excel workbooks."""

from collections.abc import Iterator
from functools import partial

import polars as pl

from stc_pipeline.config.traces import TraceSettings
from stc_pipeline.core.errors import InputError
from stc_pipeline.traces.formats.streams import Member
from stc_pipeline.traces.formats.table import TraceTable
from stc_pipeline.traces.inference.choosing import choose_roles
from stc_pipeline.traces.inference.columns import Roles, find_header, is_data
from stc_pipeline.traces.inference.layouts import name_columns

SAMPLE_ROWS = 200


def open_workbook(member: Member, settings: TraceSettings) -> Iterator[TraceTable]:
    """Every visible sheet that holds traces. Sheets of notes or totals beside them are passed over."""
    import fastexcel

    if not member.head.startswith(b"PK"):
        raise InputError(member.name, "it is an old or encrypted Excel workbook", "Save it as xlsx or CSV")
    book = fastexcel.read_excel(member.stream.read())
    problems, is_any_read = [], False
    for name in book.sheet_names:
        sheet = book.load_sheet(name, header_row=None, dtypes="string")
        if sheet.visible != "visible" or not sheet.height:
            continue
        cells = sheet.to_polars()
        try:
            table = _table(cells, settings, member.name)
        except InputError as error:
            problems.append((cells.height, error))
        else:
            is_any_read = True
            yield table
    # A long sheet that cannot be read is more likely traces than notes.
    height, problem = max(problems, key=lambda item: item[0], default=(0, None))
    if problem and (not is_any_read or height > SAMPLE_ROWS):
        raise problem


def _table(cells: pl.DataFrame, settings: TraceSettings, file: str) -> TraceTable:
    rows = [[(cell or "").strip() for cell in row] for row in cells.head(SAMPLE_ROWS).rows()]
    if (found := find_header(rows, settings)) is None:
        raise InputError(file, "found no columns of times and positions", "Leave it out of traces.paths")
    header, start = found
    names = name_columns([row for row in rows if is_data(row)], settings, file) if header is None else rows[header]
    read = partial(_read, cells.slice(start))
    table = TraceTable("xlsx", names, read, has_header=header is not None, is_workbook=True)
    choose_roles(names, table.first_rows, settings, file)
    return table


def _read(cells: pl.DataFrame, roles: Roles) -> Iterator[pl.DataFrame]:
    yield pl.DataFrame({role: cells.to_series(index) for role, index in roles.items()})
