"""Which column holds what: by setting, by name, or in a file without a header by content."""

import math
import re
import unicodedata
from collections.abc import Callable, Sequence
from functools import lru_cache
from itertools import product

from stc_pipeline.config.traces import COMPUTED, TraceSettings
from stc_pipeline.core.errors import InputError

Roles = dict[str, int]
"""Column numbers by role. Besides those of _NAMES and _SIDE_NAMES, there is one for each kept column."""
Sift = Callable[[str, list[int], Roles], list[int]]
"""Takes a role, the columns whose names fit it and the roles so far. Gives those of the columns that may be right."""
NEAR_DEGREES = 3
# The prefix of a field that a record takes from the object that holds its list.
PARENT = "parent."
WORST_RANK = 30
# From this level on, the name of a time may as well be that of an edit or of a reply.
VAGUE_TIME = 3

_THING = "(vehicle|veh|taxi|cab|car|bus|truck|probe|fahrzeug|vehicule|vehiculo)"
_ID = "(id|no|nr|num|number|code|ref|key)"
_FIX = "(gps|gnss|pos|position|location|loc|fix|coord|coords|coordinates|vehicle|vehiclelocation|current)?"
_LAST = "(last|latest)?(known)?"
_EVENT = "updated?|report|reported|recorded|seen"
_SCALE = "(utc|gmt|iso|s|ms|us|ns|epoch|unix)?"
_WHEN = f"(timestamp|datetime|time|at|attime){_SCALE}"
_UNITS = {
    "km/h": "kmh|kph|kmph|kmhr|(km|kilomet(er|re)s)perhour",
    "mph": "mph|mih|milesperhour",
    "m/s": "ms|mps|msec|met(er|re)spersecond",
    "knots": "knots?|kn|kts?",
}
_SECONDS = "(in)?(s|secs?|seconds|ms|millis|milliseconds)?"
_UNIT = "|".join(_UNITS.values())
_DEGREES = "(deg|degrees?|dd|wgs84|gcj02|bd09)?"
_AXIS = "(coord|coordinate|pos|position|utm|m)?"
_SIDE = "(hemisphere|hemi|dir|direction|ref|indicator)"
# For each role, patterns from the most to the least telling. Names are lower case and without punctuation.
_NAMES = {
    "vehicle": (
        f"{_THING}{_ID}|id{_THING}|车辆(id|编号)",
        f"{_THING}(name|label)?|(device|unit|tracker|asset|terminal){_ID}?|imei|vin|vid"
        "|(licen[cs]e|number)?plate(no|number)?|registration|kennzeichen|车牌号?",
        f"(driver|user|object|agent){_ID}?|uid|tid|devicename|(rider|courier|person|mover){_ID}",
        f"(trip|track|trace|traj|trajectory|journey|(dated)?vehiclejourney|order){_ID}?",
        "id",
    ),
    "time": (
        f"{_LAST}(gps|gnss|pos|position|location|loc|fix)({_EVENT})?{_WHEN}|(gps|定位)时间",
        f"(coord|coords|coordinates|vehicle|record|event|sample|device)?(timestamp|datetime|time){_SCALE}|zeitstempel|时间"
        "|(recorded|happened)at(time)?|(utc|unix|epoch)(time|timestamp|datetime|s|ms|us|seconds|millis)?|tst",
        "local(time|timestamp|datetime)|(time|timestamp|datetime)local|ts|t|dt|timeofday|zeit|uhrzeit|heure|hora"
        "|(measured|observed|captured|reported|tracked|logged|located|sampled|taken)(at|time|on)|when|fechahora"
        "|horodatage|tmstmp",
        f"(last|latest)(gps|position|location)?({_EVENT})({_WHEN})?|lastfix|(update|report)time",
        "createdat|updatedat",
        f"(current|response|reply|poll|polled|fetch|fetched){_WHEN}",
    ),
    "date": ("(gps|local|utc)?date(utc|local)?|datum|fecha|日期", "day|(service|operating|operation)(date|day)"),
    "lon": (
        f"{_FIX}(lon|lng|long|longitude){_DEGREES}|longitud|lange|laenge|langengrad|经度",
        f"{_FIX}x{_AXIS}|(point|utm)x|easting",
    ),
    "lat": (f"{_FIX}(lat|latitude){_DEGREES}|latitud|breite|breitengrad|纬度", f"{_FIX}y{_AXIS}|(point|utm)y|northing"),
    "speed": (
        f"({_FIX}|ground|instant)(speed|spd|velocity|vel|geschwindigkeit|vitesse|velocidad|速度)(in)?({_UNIT})?",
        f"sog|kmh|kph|mph|knots|v({_UNIT})",
    ),
    "heading": (
        f"{_FIX}(heading|bearing|course|azimuth|hdg|cog){_DEGREES}",
        f"(direction|dir|angle|richtung|kurs|方向角?){_DEGREES}",
    ),
}
# Roles that say more of a row, but do not show a file to hold traces.
_SIDE_NAMES = {
    "operator": (f"(agency|operator|company|carrier){_ID}?|(agency|operator)name",),
    "trip": (
        f"(trip|journey|datedvehiclejourney|vehiclejourney){_ID}?(performed)?|tatripid",
        "directionid|(trip)?headsign",
    ),
    "route": (f"(route|line){_ID}",),
    "start_date": ("(trip)?startdate|dataframeref",),
    "start_time": ("(trip)?starttime|originaimeddeparturetime",),
    "stop_status": ("(vehicle)?(current|stop)status|(vehicle|is)?atstop",),
    "valid": (
        f"(is)?{_FIX}valid(ity|fix)?|hasfix|(gps|gnss)?fix(type|quality|status|mode|ok)?|(gps|gnss)(status|quality)"
        "|(is)?monitored",
    ),
    "estimated": (f"(is)?(estimated|interpolated|extrapolated|mock|mocked){_FIX}",),
    "accuracy": (f"{_FIX}(h|hor|horizontal)?(accuracy|acc)(in)?(m|meters|metres)?|eph", f"{_FIX}hdop", f"{_FIX}pdop"),
    "age": (f"({_FIX}|data|report)age{_SECONDS}|(secs?|seconds)since(last)?(report|fix|update|position)",),
    "received": ("(server|received?|receipt|inserted|ingested|ingestion)(at|on|time|timestamp|datetime)(utc)?",),
    "status": ("status|state",),
    "satellites": ("(gps|gnss|n|num|number|numberof|no)?(sat|sats|satellites?)(used|inuse|count|num|number)?",),
    "north": (f"ns{_SIDE}?|nors|northsouth|lat(itude)?(ns|{_SIDE})",),
    "east": (f"(ew|we){_SIDE}?|eorw|eastwest|(lon|lng|long|longitude)(ew|{_SIDE})",),
}
_POINT_NAMES = re.compile(
    "geometry|geom|thegeom|wkt|wkbgeometry|(geo)?point|shape|(gps|geo|vehicle)?(location|position)|coord(inate)?s"
    "|latlo?ng?|lo?ng?lat"
)
_LIST_NAMES = re.compile("polyline|positions|locations|points|path|route|trac[ek]|trajectory|geometry|coord(inate)?s")
POSITION_LIST = r"^\s*\[\s*\[\s*['\"]?[-+\d]"
MAIN_ROLES = tuple(_NAMES)
_WORDS = {"lon": "longitude", "lat": "latitude", "vehicle": "vehicle id"}
NUMBER = re.compile(r"[-+]?\d+([.,]\d+)?([eE][-+]?\d+)?")
DECIMAL = re.compile(r"[-+]?\d+[.,]\d{3,}")
DATE = re.compile(r"\d{1,4}[-/.]\w{1,3}[-/.]\d{2,4}")
CLOCK = re.compile(r"\d{1,2}:\d\d(:\d\d([.,]\d+)?)?\s*([AaPp][Mm]|Z|[-+][\d:]+)?")
STAMP = re.compile(
    rf"{DATE.pattern}[T ,]+\d{{1,2}}:\d\d.*|[1-9]\d{{8,9}}([.,]\d+)?|[12](\d{{12,13}}|\d{{15}}|\d{{18}})"
)
_VALUE = re.compile("|".join(kind.pattern for kind in (NUMBER, STAMP, DATE, CLOCK)))
POINT = re.compile(r"(?i:(SRID=\d+;)?POINT) ?Z?M? ?\(.*\)")


@lru_cache(maxsize=4096)
def plain(name: str) -> str:
    """'Speed (km/h)' becomes 'speedkmh'."""
    return "".join(letter for letter in unicodedata.normalize("NFKD", name).lower() if letter.isalnum())


@lru_cache(maxsize=4096)
def rank(name: str, role: str) -> int | None:
    """How telling a name is for a role (0 is best), or None. A nested name may also go by its last part."""
    if name.startswith(COMPUTED):
        return None
    # A parent's field ranks after all of the record's own, but its id may well be better than the record's.
    behind = name.count(PARENT) * (1 if role == "vehicle" else WORST_RANK)
    if role == "vehicle" and "externalid" in plain(name):  # what other systems call it, if they know it
        behind += WORST_RANK
    name = re.sub(r"\.value$", "", name.replace(PARENT, ""))  # SIRI wraps its references so
    for place, pattern in enumerate((_NAMES | _SIDE_NAMES)[role]):
        for depth, form in enumerate((name, ".".join(name.split(".")[-2:]), name.rpartition(".")[2])):
            if re.fullmatch(pattern, plain(form)):
                return 3 * place + depth + behind
    return None


def level(name: str, role: str) -> int:
    """Which of the role's patterns a name fits, counted from 0, in the record itself or in a parent."""
    return (rank(name.replace(PARENT, ""), role) or 0) // 3


def is_point_column(name: str) -> bool:
    """Whether a column of this name may hold both coordinates."""
    return bool(_POINT_NAMES.fullmatch(plain(name.rpartition(".")[2]))) and not name.startswith(PARENT)


def is_list_column(name: str) -> bool:
    """Whether a column of this name may hold all the positions of a trip."""
    return bool(_LIST_NAMES.fullmatch(plain(name.rpartition(".")[2]))) and not name.startswith(PARENT)


def unit_in_name(name: str) -> str | None:
    return next((unit for unit, pattern in _UNITS.items() if re.search(f"({pattern})$", plain(name))), None)


def is_header(cells: Sequence[str], settings: TraceSettings) -> bool:
    """Whether a row names at least two of the columns that traces have."""
    given = {plain(name) for role in _NAMES for name in settings.columns_read_for(role)}
    named = [cell for cell in cells if plain(cell) and not NUMBER.fullmatch(cell)]
    n_known = sum(plain(cell) in given or any(rank(cell, role) is not None for role in _NAMES) for cell in named)
    return n_known + any(map(is_point_column, named)) >= 2


def is_data(cells: Sequence[str]) -> bool:
    """Whether a row has enough numbers and times to be a record."""
    return sum(map(bool, map(_VALUE.fullmatch, cells))) + 2 * any(map(POINT.fullmatch, cells)) >= 3


def find_header(rows: Sequence[Sequence[str]], settings: TraceSettings) -> tuple[int | None, int] | None:
    """The header's row, if any, and the first row after the titles; None if the rows do not look like traces."""
    first_data = next((index for index, cells in enumerate(rows) if is_data(cells)), None)
    for index in reversed(range(len(rows) if first_data is None else first_data)):
        if is_header(rows[index], settings) and not is_data(rows[index]):
            return index, index + 1
    if first_data is None:
        return None
    # A title can hold numbers too, so look on for a while.
    for index in range(first_data, min(first_data + 20, len(rows))):
        if is_header(rows[index], settings) and not is_data(rows[index]):
            return index, index + 1
    above = next((index for index in reversed(range(first_data)) if any(rows[index])), None)
    if above is not None and sum(map(bool, rows[above])) >= 3 and len(rows[above]) >= len(rows[first_data]) - 1:
        has_values = any(NUMBER.fullmatch(cell) or STAMP.fullmatch(cell) for cell in rows[above])
        return (None, above) if has_values else (above, above + 1)
    return None, first_data


def assign_roles(names: Sequence[str], settings: TraceSettings, file: str, sift: Sift | None = None) -> Roles:
    """By the settings, or else by the most telling name among the columns that `sift` leaves."""
    roles: Roles = {}
    for role in _NAMES:
        if (given := settings.given_column(role)) not in (None, ""):
            roles[role] = _given_column(names, given, role, file)
    # A time is judged by the positions, and an id by both.
    for role in ("lon", "lat", "date", "time", "vehicle", "speed", "heading"):
        if role == "vehicle" and "time" not in roles and "date" in roles:
            roles["time"] = roles.pop("date")
        if settings.given_column(role) is not None or (role == "vehicle" and settings.vehicle_pattern):
            continue
        offered = candidates(names, role, roles)
        if not (left := sift(role, offered, roles) if sift and offered else offered):
            continue
        best = [index for index in left if rank(names[index], role) == rank(names[left[0]], role)]
        # Speeds that name their unit say the same thing twice; any other tie is a real choice.
        if len(best) > 1 and not (role == "speed" and all(unit_in_name(names[index]) for index in best)):
            cause = f"{' and '.join(repr(names[index]) for index in best)} could each be the {_WORDS.get(role, role)}"
            raise InputError(file, cause, f"Set traces.{role}_column to the name or position of the right one")
        roles[role] = best[0]
    for role in ("time", "lon", "lat"):
        if role not in roles:
            cause = f"no column for the {_WORDS.get(role, role)} among {listed(names)}"
            fix = f"Set traces.{role}_column to its name or position, or {expression_hint(role)}"
            raise InputError(file, cause, fix)
    return {role: roles[role] for role in _NAMES if role in roles} | _side_roles(names, roles, settings, file)


def expression_hint(role: str) -> str:
    example = "polled - age_s" if role == "time" else f"{role}_e7 / 1e7"
    return f'compute it in SQL, as in traces.expressions = {{ {role} = "{example}" }}'


def _side_roles(names: Sequence[str], taken: Roles, settings: TraceSettings, file: str) -> Roles:
    roles: Roles = {}
    for role in _SIDE_NAMES:
        if (given := settings.given_column(role)) is not None:
            roles |= {role: _given_column(names, given, role, file)} if given != "" else {}
        elif not _is_spoken_for(role, settings) and (found := candidates(names, role, taken | roles)):
            roles[role] = found[0]
    return roles


def _is_spoken_for(role: str, settings: TraceSettings) -> bool:
    """Whether another of the user's settings already covers this role, so that no column should be guessed for it."""
    if role in ("status", "satellites", "estimated"):
        return settings.given_column("valid") is not None
    return role in ("age", "received") and "time" in settings.expressions


def candidates(names: Sequence[str], role: str, taken: Roles) -> list[int]:
    """The free columns whose names fit a role, the most telling first."""
    ranks = ((rank(name, role), index) for index, name in enumerate(names) if index not in taken.values())
    return [index for _, index in sorted(pair for pair in ranks if pair[0] is not None)]


def named_column(names: Sequence[str], wanted: str) -> int | None:
    """By its own spelling, else in any case or punctuation, else by the last part of a nested name."""
    spellings: tuple[Callable[[str], str], ...] = (str, plain, lambda name: plain(name.rpartition(".")[2]))
    own = [name for name in names if not name.startswith(PARENT)]
    for among, spell in product((own, names), spellings):
        if len(matches := [name for name in among if spell(name) in (wanted, plain(wanted))]) == 1:
            return names.index(matches[0])
    return None


def _given_column(names: Sequence[str], given: str | int, role: str, file: str) -> int:
    spellings: tuple[Callable[[str], str], ...] = (str, plain)
    for spell in spellings:
        matches = [index for index, name in enumerate(names) if spell(name) == spell(str(given))]
        if len(matches) == 1:
            return matches[0]
    if (index := named_column(names, str(given))) is not None:
        return index
    if str(given).isdecimal() and 1 <= int(given) <= len(names):
        return int(given) - 1
    cause = f"traces.{role}_column is {given!r}, which is not exactly one of {listed(names)}"
    raise InputError(file, cause, "Correct the setting, or remove it to have the column found in each file")


def listed(names: Sequence[str]) -> str:
    return ", ".join(repr(name[:40]) for name in names[:30]) + (" ..." if len(names) > 30 else "")


def is_swapped(x: float, y: float, settings: TraceSettings) -> bool:
    """Whether a position is close to `near` with its two numbers exchanged, and far from it without."""
    if settings.near is None:
        return False
    as_given, exchanged = (math.dist(point, settings.near) for point in ((x, y), (y, x)))
    return exchanged < NEAR_DEGREES and as_given > 3 * exchanged + 0.2
