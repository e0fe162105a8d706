"""Finding the records in a JSON document, wherever their list lies."""

import re
from collections import defaultdict
from collections.abc import Iterable, Iterator
from typing import Any

from stc_pipeline.config.traces import TraceSettings
from stc_pipeline.traces.inference.columns import (
    PARENT,
    POSITION_LIST,
    VAGUE_TIME,
    candidates,
    is_list_column,
    is_point_column,
    level,
    named_column,
    rank,
)

Item = dict[str, Any]
Record = dict[str, str | None]
Path = tuple[tuple[str, ...], ...]
"""For each list on the way to the records, the keys that lead to it from an item of the list before."""
# As the last of those keys, it stands for an object that lists its items by their ids.
BY_ID = "*"
SAMPLED_ITEMS = 200


def find_path(documents: Iterable[object], settings: TraceSettings) -> Path:
    """Find the path to the list whose items look most like records, with a time and a position.

    Of equally good lists, the outermost and longest is taken.
    """
    items: dict[Path, list[Item]] = defaultdict(list, {(): [item for item in documents if isinstance(item, dict)]})
    queue: list[Path] = [()]
    scores = {}
    for path in queue:
        sample = items[path][:: len(items[path]) // SAMPLED_ITEMS + 1]
        names = list({name: None for item in sample for name, _ in flat(item)})
        n_roles = sum(has_role(names, role, settings) for role in ("time", "lon", "lat"))
        if n_roles < 2 and any(map(_is_trip, sample)):
            n_roles += 2
        # A vehicle may have a last position and a time of update, beside the list of its fixes.
        levels = [level(names[index], "time") for index in candidates(names, "time", {})]
        is_sure = n_roles == 3 and (min(levels, default=0) < VAGUE_TIME or bool(settings.columns_read_for("time")))
        scores[path] = (n_roles, is_sure, -len(path) * (n_roles == 3), len(items[path]), -len(path))
        if is_sure:
            continue
        for item in sample:
            for keys in _lists(item):
                if (*path, keys) not in items:
                    queue.append((*path, keys))
                items[(*path, keys)] += (child for child in _children(item, keys) if isinstance(child, dict))
    best = max(scores, key=scores.__getitem__)
    # A poll that met no vehicle has an empty list where its records would be.
    return next((path for path in scores if not items[path]), best) if scores[best][0] < 2 else best


def records_at(item: object, path: Path, inherited: Record | None = None) -> Iterator[Record | None]:
    """The records at a path. Each gets the fields of the objects that hold it, named like `parent.id`.

    None stands for an item that is not an object.
    """
    if not isinstance(item, dict):
        yield None
    elif not path:
        yield dict(flat(item)) | (inherited or {})
    else:
        keys = path[0]
        listed_by_id = ".".join((*keys[:-1], "")) if keys[-1] == BY_ID else None
        own = {
            name: value
            for name, value in flat(item, with_lists=False)
            if listed_by_id is None or not name.startswith(listed_by_id)
        }
        passed_on = {PARENT + name: value for name, value in (own | (inherited or {})).items()}
        for child in _children(item, keys):
            yield from records_at(child, path[1:], passed_on)


def flat(item: Item, prefix: str = "", *, with_lists: bool = True) -> Iterator[tuple[str, str | None]]:
    for key, value in item.items():
        if isinstance(value, dict):
            yield from flat(value, f"{prefix}{key}.", with_lists=with_lists)
        elif not isinstance(value, list):
            yield prefix + key, None if value is None else str(value)
        elif key == "coordinates" and item.get("type") == "Point":  # GeoJSON
            yield from zip((f"{prefix}lon", f"{prefix}lat"), map(str, value), strict=False)
        elif with_lists and not _is_list_of_items(value):
            yield prefix + key, str(value)


def has_role(names: list[str], role: str, settings: TraceSettings) -> bool:
    if wanted := settings.columns_read_for(role):
        return any(named_column(names, name) is not None for name in wanted)
    ranks = [found for name in names if (found := rank(name, role)) is not None]
    if ranks:
        # If the field occurs many times, this object is a list of records keyed by id, and not itself a record.
        return ranks.count(min(ranks)) == 1
    return role != "time" and sum(map(is_point_column, names)) == 1


def _is_trip(item: Item) -> bool:
    return any(is_list_column(name) and re.match(POSITION_LIST, value or "") for name, value in flat(item))


def _is_list_of_items(value: object) -> bool:
    return isinstance(value, list) and any(isinstance(item, dict) for item in value[:10])


def _lists(item: Item, keys: tuple[str, ...] = ()) -> Iterator[tuple[str, ...]]:
    """The keys of every list of objects within an item, and of every empty one."""
    firsts = [value[0] if isinstance(value, list) and value else value for value in item.values() if value != []]
    if len(firsts) > 1 and all(isinstance(first, dict) for first in firsts):
        shared = set.intersection(*map(set, firsts))
        if 2 * len(shared) > max(map(len, firsts)):
            yield (*keys, BY_ID)
            return
    for key, value in item.items():
        if key == "references":  # OneBusAway's stops, which would pass for the vehicles of an empty poll
            continue
        if isinstance(value, dict):
            yield from _lists(value, (*keys, key))
        elif value == [] or _is_list_of_items(value):
            yield (*keys, key)


def _children(item: Any, keys: tuple[str, ...]) -> list[Any]:
    for key in keys:
        if not isinstance(item, dict):
            return []
        if key == BY_ID:
            return [{"id": name} | (one if isinstance(one, dict) else {"items": one}) for name, one in item.items()]
        item = item.get(key)
    # JSON that was converted from XML has no list around a single item.
    return item if isinstance(item, list) else [item] if isinstance(item, dict) else []
