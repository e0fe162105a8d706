"""A user's SQL condition or expression. It reads the values of one row, and can do nothing else."""

import json
import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import lru_cache
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    import duckdb
    import polars as pl

Node = dict[str, Any]
TEXT, NUMBER, FLAG = "text", "number", "flag"
MAX_CHARS = 20_000
_CLASSES = {"COLUMN_REF", "CONSTANT", "COMPARISON", "CONJUNCTION", "OPERATOR", "BETWEEN", "CASE", "CAST", "FUNCTION"}
_CLAUSES = {"type", "cte_map", "select_list", "from_table", "aggregate_handling"}
# DuckDB itself refuses the functions that are random or have effects.
_NOT_OF_THE_ROW = re.compile(
    r"now|today|age|ago|get_?(current|var|env).*|(current|transaction|txid|pg|json_(de)?ser).*"
)
_ORDERINGS = re.compile("COMPARE_(LESS|GREATER|BETWEEN|NOT_BETWEEN).*")
_FRACTIONS = {"double", "float", "real", "decimal", "numeric", "float4", "float8"}
# In a sum, a time that names its offset counts as seconds since the epoch.
_WITH_OFFSET = r"\d:\d\d(\.\d+)? ?(Z|[-+]\d\d(:?\d\d)?)$"
_SANDBOX: dict[str, Any] = {
    "enable_external_access": False,
    "autoinstall_known_extensions": False,
    "threads": 1,
    "memory_limit": "1GB",
    "temp_directory": "",
}


@dataclass(frozen=True)
class Condition:
    """Files hold text, so each mention of a column is read as what it is compared with: text, a number or a flag."""

    columns: tuple[str, ...]
    query: str

    def values(self, values: "pl.DataFrame") -> "pl.Series":
        """For rows whose columns are `columns`, in that order. A value that does not fit makes it NULL."""
        import polars as pl

        from stc_pipeline.core.numbers import as_numbers

        rows = {f"{TEXT}{at}": column.cast(pl.String) for at, column in enumerate(values)}
        rows |= {f"read{at}": as_numbers(column) for at, column in enumerate(values)}
        with _session().cursor() as session:
            session.register("given", pl.DataFrame(rows).to_arrow())
            return pl.Series(session.sql(self.query).pl().to_series())

    def holds(self, values: "pl.DataFrame") -> "pl.Series":
        return self.values(values).fill_null(False)


def parse_condition(text: str) -> Condition:
    """Raises ValueError, with the cause and an example, if the text is anything else."""
    return _parse(text, FLAG, "one condition on the row's columns, such as \"route_id <> '0'\"")


def parse_expression(text: str) -> Condition:
    """As `parse_condition`, for a value of any plain type."""
    return _parse(text, TEXT, 'one expression over the row\'s columns, such as "lat_e7 / 1e7"')


@lru_cache(maxsize=32)
def _parse(text: str, kind: str, example: str) -> Condition:
    import duckdb

    try:
        # A plain function of numbers, such as abs(x), shows only by failing on text.
        try:
            return _typed(text, kind, TEXT)
        except duckdb.BinderException:
            return _typed(text, kind, NUMBER)
    except (ValueError, RecursionError, duckdb.Error) as error:
        cause = re.sub(r"^\w+ Error: ", "", str(error).partition("\n")[0])[:160].rstrip(".!")
        cause = "it must give the same answer each time" if "volatile" in cause else cause
        raise ValueError(f"{cause}. Write {example}") from None


def _typed(text: str, wanted: str, default: str) -> Condition:
    if len(text) > MAX_CHARS:
        raise ValueError(f"it is longer than {MAX_CHARS:,} characters")
    with _session().cursor() as session:

        def one(query: str, *values: str) -> str:
            return str(session.execute(query, values).fetchall()[0][0])

        tree = json.loads(one("select json_serialize_sql(?, skip_null := true, skip_empty := true)", f"select {text}"))
        _check_statement(tree)
        tree, columns = json.loads(one("select json_serialize_sql(?)", f"select {text}")), list[str]()

        def rename(node: Node, kind: str) -> None:
            name = ".".join(node["column_names"])
            if name not in columns:
                columns.append(name)
            node["column_names"] = [f"{kind}{columns.index(name)}"]

        _visit(tree["statements"][0]["node"]["select_list"][0], wanted, default, rename)
        if not columns:
            raise ValueError("it names no column")
        # Written out from the checked tree, so that nothing else in the text can reach the query.
        expression = one("select json_deserialize_sql(?)", json.dumps(tree)).removeprefix("SELECT ")
        readings = ", ".join(
            f"coalesce(read{at}, try_cast({TEXT}{at} as boolean)::double, case when regexp_matches({TEXT}{at}, "
            f"'{_WITH_OFFSET}') then epoch(try_cast({TEXT}{at} as timestamptz)) end) as {NUMBER}{at}, "
            f"{NUMBER}{at} <> 0 as {FLAG}{at}"
            for at in range(len(columns))
        )
        source = f"from (select *, {readings} from given)"
        blank = ", ".join(f"null::varchar as {TEXT}{at}, null::double as read{at}" for at in range(len(columns)))
        found = one(f"with given as (select {blank}) select typeof(try({expression})) {source}")
        if wanted == FLAG and found != "BOOLEAN":
            raise ValueError("it is not true or false")
    # Whatever else it is, the readers understand its text as they would a file's.
    as_read = "" if found in ("BOOLEAN", "DOUBLE") else "::varchar"
    return Condition(tuple(columns), f"select try({expression}){as_read} {source}")


def _check_statement(tree: Node) -> None:
    if tree["error"]:
        raise ValueError(tree["error_message"] if "syntax" in tree["error_message"] else "it is not one expression")
    node = tree["statements"][0]["node"]
    is_bare = node.keys() <= _CLAUSES and not node.get("cte_map") and node["from_table"]["type"] == "EMPTY"
    if len(tree["statements"]) > 1 or not is_bare or len(node["select_list"]) > 1 or "alias" in node["select_list"][0]:
        raise ValueError("it is not one expression")


def _visit(node: Node, kind: str, default: str, rename: Callable[[Node, str], None]) -> None:
    name = node.get("function_name", "")
    if node["class"] not in _CLASSES or _NOT_OF_THE_ROW.fullmatch(name.lower()):
        raise ValueError(f"{name + '()' if name else 'a ' + node['class'].lower()} is not allowed")
    if node["class"] == "COLUMN_REF":
        rename(node, kind)
    operands = list(_operands(node))
    literals = {operand["literal"]["kind"] for operand in operands if "literal" in operand} - {"NULL", "NULL_VALUE"}
    if node["class"] == "CONJUNCTION" or node["type"] == "OPERATOR_NOT":
        kind = FLAG
    elif node["class"] == "CAST" and str(node.get("type_expr", {}).get("type_name")).lower() in _FRACTIONS:
        kind = NUMBER
    elif "STRING" in literals or node["class"] == "CAST" or "NULL" in node["type"]:
        kind = TEXT
    elif node["class"] == "FUNCTION":
        kind = NUMBER if name in ("+", "-", "*", "/", "//", "%") else default
    else:
        kind = FLAG if "BOOLEAN" in literals else NUMBER if literals or _ORDERINGS.match(node["type"]) else default
    for operand in operands:
        _visit(operand, kind, default, rename)


def _operands(holder: Any) -> Iterator[Node]:
    for value in holder.values() if isinstance(holder, dict) else holder if isinstance(holder, list) else ():
        if not isinstance(value, dict) or "class" not in value:
            yield from _operands(value)
        elif value["class"] != "TYPE":
            yield value


@lru_cache(maxsize=1)
def _session() -> "duckdb.DuckDBPyConnection":
    import duckdb

    session = duckdb.connect(config=_SANDBOX)
    session.execute("set global timezone = 'UTC'; set lock_configuration = true")
    return session
