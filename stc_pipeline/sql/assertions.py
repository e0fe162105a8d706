"""A model's tests, as SQL that counts the rows that fail them."""

from collections.abc import Iterator
from dataclasses import dataclass

from stc_pipeline.sql.models import REFS_SCHEMA
from stc_pipeline.sql.spec import ModelSpec
from stc_pipeline.store.catalog import quote_name

RESULT = "model_result"


@dataclass(frozen=True)
class Test:
    kind: str
    """unique, not_null, range or relationship."""
    claim: str
    query: str


def tests_of(spec: ModelSpec) -> Iterator[Test]:
    count = f"select count(*) from {RESULT}"
    if spec.unique:
        key = ", ".join(map(quote_name, spec.unique))
        repeats = f"select ({count}) - count(*) from (select distinct {key} from {RESULT})"
        yield Test("unique", f"({', '.join(spec.unique)}) is unique", repeats)
    for name, column in spec.columns.items():
        value = f"{RESULT}.{quote_name(name)}"
        if column.not_null:
            yield Test("not_null", f"{name} is never NULL", f"{count} where {value} is null")
        if column.range:
            low, high = column.range
            if low is not None:
                # DuckDB sorts NaN above every number, so a lower bound alone would let it pass.
                below = f"{value} < {low!r} or isnan({value}::double)"
                yield Test("range", f"{name} is at least {low:g}", f"{count} where {below}")
            if high is not None:
                yield Test("range", f"{name} is at most {high:g}", f"{count} where {value} > {high!r}")
        if column.references:
            table, _, target = column.references.partition(".")
            known = (
                f"select 1 from {REFS_SCHEMA}.{quote_name(table)} as known where known.{quote_name(target)} = {value}"
            )
            strays = f"{count} where {value} is not null and not exists ({known})"
            yield Test("relationship", f"{name} is in {column.references}", strays)
