"""Columns that traces.expressions computes from a file's own."""

from collections.abc import Iterator
from dataclasses import replace

import polars as pl

from stc_pipeline.config.traces import TraceSettings
from stc_pipeline.core.conditions import parse_expression
from stc_pipeline.core.errors import InputError
from stc_pipeline.traces.formats.table import TraceTable
from stc_pipeline.traces.inference.columns import Roles, listed, named_column

# The prefix of the role of each column that a condition or an expression reads.
ASKED = "asked:"


class UnknownColumn(InputError):
    """A condition or an expression names a column that the file lacks."""


def asked_columns(wanted: tuple[str, ...], setting: str, names: list[str], file: str) -> list[int]:
    found = []
    for column in wanted:
        if (index := named_column(names, column)) is None:
            cause = f"traces.{setting} reads {column!r}, which is not one of {listed(names)}"
            raise UnknownColumn(
                file, cause, "Correct it (text needs 'single quotes'), or add the file to traces.exclude"
            )
        found.append(index)
    return found


def with_expressions(table: TraceTable, settings: TraceSettings, file: str) -> TraceTable:
    """The table with one more column for each expression, which is named as `settings.given_column` has it."""
    if not settings.expressions:
        return table
    expressions = dict(enumerate(map(parse_expression, settings.expressions.values()), len(table.names)))
    inputs = {
        index: {
            f"{ASKED}{index}.{at}": column
            for at, column in enumerate(asked_columns(expression.columns, "expressions", table.names, file))
        }
        for index, expression in expressions.items()
    }

    def read(roles: Roles) -> Iterator[pl.DataFrame]:
        computed = {role: index for role, index in roles.items() if index in expressions}
        asked = {role: column for index in computed.values() for role, column in inputs[index].items()}
        for batch in table.read({role: index for role, index in roles.items() if role not in computed} | asked):
            values = {role: expressions[index].values(batch.select(*inputs[index])) for role, index in computed.items()}
            yield batch.drop(*asked).with_columns(**values)

    names = [*table.names, *(str(settings.given_column(role)) for role in settings.expressions)]
    return replace(table, names=names, read=read)
