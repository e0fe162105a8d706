"""A dbt sources.yml for the published tables."""

import re

import yaml

from stc_pipeline.publish.handover.contents import Content
from stc_pipeline.store.comments import column_comments
from stc_pipeline.store.partitions import FILE_NAME

SOURCES_FILE = "sources.yml"


def sources_text(contents: list[Content], timezone: str, *, database: str = "", folder: str = "") -> str:
    """For an attached `database`, or for Parquet files in `folder`, which dbt-duckdb reads where they are."""
    tables = []
    for content in contents:
        table, comments = content.table, column_comments(content.table, content.types, timezone)
        entry: dict[str, object] = {"name": table.name, "description": _literal(table.description)}
        if folder:
            files = f"{folder}/{table.name}/{'day=*/' if table.is_daily else ''}{FILE_NAME}".replace("'", "''")
            # dbt-duckdb fills in a location as a template, in which $$ is a dollar.
            location = _literal(f"read_parquet('{files}')".replace("$", "$$"))
            entry["meta"] = {"external_location": location, "formatter": "template"}
        entry["columns"] = [
            {"name": _literal(name), "data_type": _literal(kind), "description": _literal(comments[name])}
            for name, kind in content.types.items()
        ]
        tables.append(entry)
    source = {"name": "stc", "description": f"Road speeds from GPS traces. The local time zone is {timezone}."}
    if database:
        source |= {"database": _literal(database), "schema": "main"}
    document = {"version": 2, "sources": [{**source, "tables": tables}]}
    return yaml.safe_dump(document, sort_keys=False, allow_unicode=True, width=120)


def _literal(text: str) -> str:
    """dbt runs every text as a Jinja template."""
    return re.sub(r"\{(?=[{%#])", "{{ '{' }}", text)
