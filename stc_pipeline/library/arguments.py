"""The API's arguments as the pipeline takes them: keywords as settings, and frames as files for its own readers."""

import os
from difflib import get_close_matches
from pathlib import Path
from typing import Any

import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq

from stc_pipeline.config.settings import Settings
from stc_pipeline.core.errors import StcError
from stc_pipeline.project import all_settings, parse_settings


def as_settings(function: str, sections: tuple[str, ...], keywords: dict[str, Any]) -> Settings:
    """A keyword is a setting's own name, its dotted name, or a section with a dictionary. "" is the top section."""
    known = [name for name, _, _ in all_settings() if name.rpartition(".")[0] in sections]
    named: dict[str, Any] = {}
    for keyword, value in keywords.items():
        named |= (
            {f"{keyword}.{name}": each for name, each in value.items()} if keyword in sections else {keyword: value}
        )
    values: dict[str, Any] = {"network": {"path": "the network"}, "traces": {}}
    for keyword, value in named.items():
        section, _, name = _dotted_name(function, keyword, known).rpartition(".")
        target = values.setdefault(section, {}) if section else values
        target[name] = os.fspath(value) if isinstance(value, Path) else value
    return parse_settings(values, function)


def _dotted_name(function: str, keyword: str, known: list[str]) -> str:
    found = [keyword] if keyword in known else [name for name in known if name.endswith(f".{keyword}")]
    if len(found) > 1:
        example = f'**{{"{found[0]}": ...}}'
        raise StcError(f"{function}: {keyword} could be {' or '.join(found)}. Say which, as in {example}.")
    if not found:
        close = get_close_matches(keyword, [*known, *(name.rpartition(".")[2] for name in known)], n=1)
        hint = f" (did you mean {close[0]}?)" if close else ""
        raise StcError(f"{function}: {keyword} is not one of its settings{hint}. docs/api.md says which it takes.")
    return found[0]


def write_frame(frame: Any, file: Path) -> None:
    """A Polars, pandas, GeoPandas or Arrow table as Parquet."""
    try:
        if hasattr(frame, "reset_index"):
            _plain_columns(frame).to_parquet(file, index=False)
        else:
            pq.write_table(pa.table(frame.collect() if isinstance(frame, pl.LazyFrame) else frame), file)
    except (TypeError, ValueError, pa.ArrowException) as error:
        fix = "Give a path, or a Polars, pandas, GeoPandas or Arrow table"
        raise StcError(f"the {type(frame).__name__} cannot be read as a table ({error}). {fix}.") from None


def _plain_columns(frame: Any) -> Any:
    """A named index becomes columns. Objects become text, since a column of OSMnx may mix numbers with lists."""
    frame = frame.reset_index(drop=not any(frame.index.names))
    for name in frame.columns[frame.dtypes == "object"]:
        frame[name] = frame[name].map(
            lambda value: value if isinstance(value, bytes) else str(value), na_action="ignore"
        )
    return frame
