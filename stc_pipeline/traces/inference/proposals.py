"""Settings that a file's columns suggest. Only the user knows what they mean, so none is made."""

import json
import re

from stc_pipeline.config.traces import TAKEN_NAMES, TraceSettings
from stc_pipeline.traces.inference.columns import MAIN_ROLES, Roles, plain

_OF_A_SERVICE = re.compile("(route|line|trip|direction)(id|ref|name|shortname)?")
_HIRED = re.compile("(is)?(occupied|hired|loaded)|occupancy|haspassengers?|meteron")
_OUT_OF_SERVICE = re.compile("(is)?(deadhead|depot|outofservice)")


def propose_settings(files: list[tuple[list[str], Roles]], settings: TraceSettings) -> list[str]:
    """From the column names of some files, with their roles."""
    free = {
        name.rpartition(".")[2]: None
        for names, roles in files
        for index, name in enumerate(names)
        if index not in (roles.get(role) for role in MAIN_ROLES) and name.lower() not in TAKEN_NAMES
    }
    service, hired, idle = (
        [name for name in free if kind.fullmatch(plain(name))] for kind in (_OF_A_SERVICE, _HIRED, _OUT_OF_SERVICE)
    )
    notes = []
    if (service or hired) and not settings.keep_columns:
        notes.append(f"To query by them, set traces.keep_columns = {json.dumps(service + hired, ensure_ascii=False)}")
    if hired:
        notes.append(f'Hired taxis drive most like other traffic: with it kept, set measure.where = "{hired[0]} = 1"')
    routes = [name for name in service if plain(name).startswith(("route", "line"))]
    if not settings.where and (idle or routes):
        example = f"not {idle[0]}" if idle else f"{routes[0]} is not null"
        notes.append(f'To leave out depot moves, set something like traces.where = "{example}"')
    if any(plain(name) == "tripid" for name in service) and routes and not settings.gtfs:
        notes.append("For buses, set traces.gtfs to the static feed, which keeps dwell at stops out of the speeds")
    return notes
