"""Which stored columns the values of a query's columns come from.

It follows DuckDB's own plan, in which stars, aliases, macros and whole rows have become numbered columns. A column that
only filters, joins, partitions or orders rows, or that is only counted, gives its values to nothing.
"""

import json
from dataclasses import dataclass, field
from typing import Any

import duckdb

Node = dict[str, Any]
Origins = frozenset[tuple[str, str]]
"""Pairs of a table and its column."""
NOWHERE: Origins = frozenset()

COUNTS = {"count", "count_if", "countif", "approx_count_distinct"}
NULL_TESTS = {"OPERATOR_IS_NULL", "OPERATOR_IS_NOT_NULL"}
CHOICES_OF_ROWS = {"filter", "partitions", "orders", "order_bys", "arg_orders", "start_expr", "end_expr"}
# A lambda's body numbers its own arguments. The columns that it uses are also operands of the function that takes it.
LAMBDA_BODY = "lambda_expr"
GENERATORS = {"range", "generate_series", "unnest", "json_each", "json_tree"}


class Untraceable(Exception):
    """The query reads a file of its own, or does something else that cannot be followed."""


def column_origins(session: duckdb.DuckDBPyConnection, sql: str) -> dict[str, Origins]:
    """The origins of each column of the result, by its name. The query is not run, so the tables may be empty."""
    try:
        if [statement.type for statement in session.extract_statements(sql)] != [duckdb.StatementType.SELECT]:
            raise Untraceable("not one SELECT")
        plan = json.loads(session.execute("select json_serialize_plan(?, optimize := false)", [sql]).fetchall()[0][0])
        if plan["error"]:
            raise Untraceable(plan["error_message"])
        # A view names the columns as the model's table will, even if two columns of the query have the same name.
        session.execute(f"create or replace temporary view traced as {sql}")
        return dict(zip(session.view("traced").columns, _Walk().columns(plan["plans"][0]), strict=True))
    # Another release of DuckDB may write its plans differently.
    except (duckdb.Error, LookupError, ValueError, RecursionError) as error:
        raise Untraceable(str(error)) from error


@dataclass(frozen=True)
class _Walk:
    ctes: dict[int, list[Origins]] = field(default_factory=dict)

    def columns(self, node: Node) -> list[Origins]:
        """The origins of each column that an operator gives, in order."""
        kind, children = node["type"].removeprefix("LOGICAL_"), node["children"]
        if kind == "MATERIALIZED_CTE":
            self.ctes[node["table_index"]] = self.columns(children[0])
            return self.columns(children[1])
        if kind == "RECURSIVE_CTE" and not node.get("key_targets"):
            found = self.columns(children[0])
            while self.ctes.get(node["table_index"]) != found:
                self.ctes[node["table_index"]] = found
                found = _merged([found, self.columns(children[1])])
            return found
        if kind == "CTE_REF":
            return self.ctes[node["cte_index"]]
        return _operator(kind, node, [self.columns(child) for child in children])


def _operator(kind: str, node: Node, inputs: list[list[Origins]]) -> list[Origins]:
    first = inputs[0] if inputs else []

    def computed(key: str = "expressions") -> list[Origins]:
        return [_expression(expression, first) for expression in node.get(key, ())]

    match kind:
        case "GET":
            return _scan(node, first)
        case "DUMMY_SCAN":
            return [NOWHERE]
        case "EXPRESSION_GET":
            return _merged([[_expression(value, first) for value in row] for row in node["expressions"]])
        case "PROJECTION":
            return computed()
        case "WINDOW" | "UNNEST":
            return first + computed()
        case "AGGREGATE_AND_GROUP_BY":
            return computed("groups") + computed() + [NOWHERE] * len(node.get("grouping_functions", ()))
        case "FILTER" | "ORDER_BY" | "LIMIT" | "DISTINCT" | "SAMPLE" | "EXCEPT":
            return _picked(first, node.get("projection_map") or node.get("projections"))
        case "UNION" | "INTERSECT":
            return _merged(inputs)
        case "COMPARISON_JOIN" | "ANY_JOIN" | "ASOF_JOIN" | "POSITIONAL_JOIN" | "CROSS_PRODUCT":
            right = _picked(inputs[1], node.get("right_projection_map"))
            added = {"SEMI": [], "ANTI": [], "MARK": [NOWHERE]}.get(node.get("join_type", ""), right)
            return _picked(first, node.get("left_projection_map")) + added
    raise Untraceable(kind)


def _scan(node: Node, arguments: list[Origins]) -> list[Origins]:
    function, names = node["qname"]["path"][-1], dict(enumerate(node["names"]))
    # An index beyond the names stands for no column at all, as under count(*).
    read = [names.get(column["index"], "") for column in node["column_indexes"]]
    if function == "seq_scan":
        return [frozenset({(node["function_data"]["table"], name)}) for name in read]
    if function in GENERATORS:
        return [NOWHERE.union(*arguments)] * len(read) + [arguments[at] for at in node.get("projected_input", ())]
    raise Untraceable(function)


def _expression(node: Any, columns: list[Origins]) -> Origins:
    if isinstance(node, list):
        return NOWHERE.union(*(_expression(item, columns) for item in node))
    if not isinstance(node, dict):
        return NOWHERE
    kind = str(node.get("type"))
    if kind == "BOUND_REF":
        return columns[int(node["index"])]
    if kind == "BOUND_COLUMN_REF":  # in a table function's arguments, DuckDB leaves columns unnumbered
        return NOWHERE.union(*columns)
    if kind in NULL_TESTS or (kind.endswith("_AGGREGATE") and node["qname"]["path"][-1] in COUNTS):
        return NOWHERE
    return _expression([value for key, value in node.items() if key not in (*CHOICES_OF_ROWS, LAMBDA_BODY)], columns)


def _picked(columns: list[Origins], positions: list[int] | None) -> list[Origins]:
    return [columns[at] for at in positions] if positions else columns


def _merged(branches: list[list[Origins]]) -> list[Origins]:
    return [NOWHERE.union(*column) for column in zip(*branches, strict=True)]
