"""Rewrite the reference parts of tables.md and settings.md from the code: python docs/generate.py"""

from collections.abc import Callable, Iterable
from itertools import groupby
from pathlib import Path

from stc_pipeline.project import all_settings, toml_value
from stc_pipeline.sql.assertions import tests_of
from stc_pipeline.sql.models import load_models
from stc_pipeline.store.schemas import DAY, TABLES, Table

DOCS = Path(__file__).parent
MARKER = "<!-- Written by `python docs/generate.py` from here on. -->\n"


def grid(header: tuple[str, ...], rows: Iterable[tuple[str, ...]]) -> str:
    lines = [header, ("---",) * len(header), *rows]
    return "\n".join("| " + " | ".join(cell.replace("|", "\\|") for cell in line) + " |" for line in lines)


def table_section(table: Table, notes: str = "") -> str:
    columns = (*table.columns, *[DAY] * table.is_daily)
    rows = ((f"`{column.name}`", column.type, column.description) for column in columns)
    return f"### {table.name}\n\n{table.description}{notes}\n\n{grid(('column', 'type', 'meaning'), rows)}"


def tables_reference() -> str:
    models = load_models().usable.values()
    everything = sorted([*TABLES.values(), *(model.table for model in models)], key=lambda t: t.group == "staging")
    names: dict[str, list[str]] = {}
    for table in everything:
        names.setdefault(table.group, []).append(f"[{table.name}](#{table.name})")
    index = grid(("group", "tables"), ((group, ", ".join(links)) for group, links in names.items()))
    parts = ["## All tables", index, "## Tables of the pipeline", *map(table_section, TABLES.values())]
    for group, heading in (("marts", "## Marts"), ("staging", "## Staging models")):
        parts.append(heading)
        for model in models:
            if model.table.group == group:
                days = f" Covers the latest {model.spec.window_days} built days." if model.spec.window_days else ""
                reads = ", ".join(f"`{ref}`" for ref in model.refs)
                claims = "; ".join(test.claim for test in tests_of(model.spec))
                section = table_section(model.table, days + f" Reads {reads}." * bool(reads))
                parts.append(section + f"\n\nTests: {claims}." * bool(claims))
    return "\n\n".join(parts)


def settings_reference() -> str:
    parts = []
    for section, settings in groupby(all_settings(), lambda setting: setting[0].rpartition(".")[0]):
        rows = (
            (f"`{name.rpartition('.')[2]}`", "unset" if default is None else f"`{toml_value(default)}`", description)
            for name, default, description in settings
        )
        parts += [f"## [{section}]" if section else "## Top level", grid(("setting", "default", "meaning"), rows)]
    return "\n\n".join(parts)


PAGES: dict[str, Callable[[], str]] = {"tables.md": tables_reference, "settings.md": settings_reference}


def current_text(page: str) -> str:
    """What the page should hold: its own opening, then the reference."""
    opening = (DOCS / page).read_text(encoding="utf-8").partition(MARKER)[0]
    return f"{opening}{MARKER}\n{PAGES[page]()}\n"


if __name__ == "__main__":
    for name in PAGES:
        (DOCS / name).write_text(current_text(name), encoding="utf-8")
