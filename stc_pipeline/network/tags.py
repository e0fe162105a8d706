"""The meaning of speed limits and road classes, in OpenStreetMap's words and their neighbours'."""

import math
import re
import unicodedata

KMH_PER_MPH = 1.609344
KMH_PER_UNIT = {"mph": KMH_PER_MPH, "knots": 1.852, "km/h": 1.0, "kmh": 1.0, "kph": 1.0, "kmph": 1.0}
MAX_LIMIT_KMH = 200.0  # above it lie only codes for "unknown" and "no limit", such as 255 and 999
UNCLASSED_LIMIT_KMH = 50.0
DEFAULT_LIMIT_KMH = {
    "motorway": 110.0,
    "motorway_link": 60.0,
    "trunk": 80.0,
    "trunk_link": 50.0,
    "primary": 60.0,
    "primary_link": 40.0,
    "secondary": 50.0,
    "secondary_link": 40.0,
    "tertiary": 50.0,
    "tertiary_link": 40.0,
    "unclassified": 40.0,
    "road": 40.0,
    "residential": 30.0,
    "living_street": 10.0,
    "service": 20.0,
    "busway": 50.0,
    "bus_guideway": 60.0,
}
# Read only when network.road_classes asks for them.
NOT_FOR_CARS = frozenset(
    {"footway", "path", "steps", "cycleway", "pedestrian", "bridleway", "corridor", "elevator", "platform", "track"}
    | {"track_grade1", "track_grade2", "track_grade3", "track_grade4", "track_grade5"}
    | {"construction", "proposed", "abandoned", "raceway", "busway", "bus_guideway"}
    | {"rail", "tram", "ferry", "waterway"}
)
FOR_BUSES = frozenset({"busway", "bus_guideway"})
# What other publishers call them, as whole words within a class.
OTHER_WORDS = {
    "footway": "sidewalks?|foot_?(path|way|bridge)|walk(way|ing)?|crosswalk|crossing|boardwalk|pedestrians?|ped",
    "steps": "stairs?|stairway|step_street",
    "cycleway": "(bike|bicycle|cycle)_?(path|way|track|trail)?$",
    "path": "trails?|path(way)?s?|greenway",
    "tram": "tram(way)?s?|streetcar|light_rail",
    "rail": "rail(way|road)?s?|subway|metro|monorail|funicular|narrow_gauge|standard_gauge",
    "ferry": "ferry",
    "waterway": "river|creek|shoreline|hydro_line",
}
ROAD_WORDS = re.compile(
    "motorway|trunk|primary|secondary|tertiary|residential|unclassified|service|living_street|"
    r"(?<![a-z])(road(way)?|street|local|arterial|collector|highway|freeway|expressway|interstate|ramp|alley|laneway)"
)
OSM2PO_CLASSES = {
    "11": "motorway",
    "12": "motorway_link",
    "13": "trunk",
    "14": "trunk_link",
    "15": "primary",
    "16": "primary_link",
    "21": "secondary",
    "22": "secondary_link",
    "31": "tertiary",
    "32": "tertiary_link",
    "41": "residential",
    "42": "road",
    "43": "unclassified",
    "51": "service",
    "62": "pedestrian",
    "63": "living_street",
    "71": "track",
    "72": "path",
    "81": "cycleway",
    "91": "footway",
    "92": "steps",
}
OSM2PGROUTING_CLASSES = {
    "100": "road",
    "101": "motorway",
    "102": "motorway_link",
    "104": "trunk",
    "105": "trunk_link",
    "106": "primary",
    "107": "primary_link",
    "108": "secondary",
    "109": "tertiary",
    "110": "residential",
    "111": "living_street",
    "112": "service",
    "113": "track",
    "114": "pedestrian",
    "116": "bus_guideway",
    "117": "path",
    "118": "cycleway",
    "119": "footway",
    "120": "bridleway",
    "121": "track",
    "122": "steps",
    "123": "unclassified",
    "124": "secondary_link",
    "125": "tertiary_link",
    **{f"30{grade}": f"track_grade{grade}" for grade in range(1, 6)},
}
NEW_YORK_CLASSES = {
    **dict.fromkeys(("1", "3", "4", "11", "13"), "road"),
    **{"2": "motorway", "5": "footway", "6": "path", "7": "steps", "8": "service", "9": "motorway_link"},
    **{"10": "service", "12": "proposed", "14": "ferry"},
}
TIGER_CLASSES = {
    **{"S1100": "trunk", "S1200": "secondary", "S1400": "residential", "S1500": "track", "S1630": "trunk_link"},
    **dict.fromkeys(("S1640", "S1730", "S1740", "S1780"), "service"),
    **{"S1710": "footway", "S1720": "steps", "S1820": "cycleway", "S1830": "bridleway"},
    **dict.fromkeys(("R1011", "R1051", "R1052"), "rail"),
}
# By the name of the column.
CODED_CLASSES = {
    "clazz": OSM2PO_CLASSES,
    "tagid": OSM2PGROUTING_CLASSES,
    "classid": OSM2PGROUTING_CLASSES,
    "rwtype": NEW_YORK_CLASSES,
    "mtfcc": TIGER_CLASSES,
}
# Where signs, and so the numbers of zones, are in mph.
MPH_COUNTRIES = ("gb", "uk", "us", "im", "je", "gg", "lr")
# For each type of zone and each limit, the countries that have that limit in place of the default below.
_OTHER_COUNTRIES = {
    "urban": {30: "be-bru", 40: "ar ph", 60: "by kz ru uz za"},
    "rural": {70: "be-bru be-vlg se", 80: "ca-on ch dk fi fr nl no ph", 100: "at au de nz za", 110: "ar"},
    "trunk": {90: "es", 100: "at ch nl ro"},
    "expressway": {120: "pl"},
    "motorway": {100: "ph", 110: "by no ru se", 120: "be be-bru be-vlg be-wal ch es fi ie pt za", 140: "bg pl"},
    "living_street": {7: "de", 20: "be by ch fr lv pl ru"},
}
# Limits given by the kind of zone. Other zones differ too much between countries and take the class's default.
ZONE_LIMIT_KMH = {
    "none": 130.0,
    "walk": 7.0,
    "living_street": 10.0,
    "bicycle_road": 30.0,
    "urban": 50.0,
    "rural": 90.0,
    "motorway": 130.0,
    "nsl_restricted": 30 * KMH_PER_MPH,
    "nsl_single": 60 * KMH_PER_MPH,
    "nsl_dual": 70 * KMH_PER_MPH,
    "gb:motorway": 70 * KMH_PER_MPH,
    "gb:urban": 30 * KMH_PER_MPH,
    "gb:rural": 60 * KMH_PER_MPH,
    "gb-wls:nsl_restricted": 20 * KMH_PER_MPH,
    **{
        f"{country}:{zone}": float(kmh)
        for zone, limits in _OTHER_COUNTRIES.items()
        for kmh, countries in limits.items()
        for country in countries.split()
    },
}
_NUMBER = re.compile(
    r"(?:[a-z]{2}(?:-\w+)?:(?:zone[: ]?)?|zone:?)?(\d+(?:[.,]\d+)?(?:e\+?\d+)?)\s*(mph|knots|km/h|kmh|kph|kmph)?"
)


def limit_kmh(text: str | None, kmh_per_unit: float = 1.0) -> float | None:
    """A `maxspeed` value in km/h; of several (by lane, or from merged ways), the highest.

    >>> [limit_kmh(text) for text in ("50", "25 mph", "DE:zone30", "30;50", "signals")]
    [50.0, 40.2336, 30.0, 50.0, None]
    """
    limits = []
    for part in re.split(r"[;|]", unicodedata.normalize("NFKC", text or "").lower()):
        part = part.strip()
        if number := _NUMBER.fullmatch(part):
            unit = KMH_PER_MPH if part.startswith(MPH_COUNTRIES) else kmh_per_unit
            limits.append(float(number[1].replace(",", ".")) * KMH_PER_UNIT.get(number[2], unit))
        else:
            limits.append(ZONE_LIMIT_KMH.get(part) or ZONE_LIMIT_KMH.get(part.rpartition(":")[2], 0.0))
    return max((round(limit, 6) for limit in limits if 0 < limit <= MAX_LIMIT_KMH), default=None)


def posted_limit_kmh(text: str | None, kmh_per_unit: float = 1.0) -> float | None:
    """As `limit_kmh`, but infinite on a road without a limit, which Germany's motorways are unless signed."""
    is_unlimited = re.search(r"(?i)(^|[;|])\s*((\w+:)?none|de:motorway)\s*($|[;|])", text or "")
    return math.inf if is_unlimited else limit_kmh(text, kmh_per_unit)


def conditional_values(text: str | None) -> list[str]:
    """The values that a conditional tag gives a car at some time.

    >>> conditional_values("30 @ (Mo-Fr 07:00-09:00; Sa 08:00-12:00); 60 @ (weight>7.5); 80 @ wet")
    ['30', '80']
    """
    rules = re.findall(r"([^;@]+)@\s*(\([^)]*\)|[^;]*)", (text or "").lower())
    return [value.strip() for value, when in rules if not re.search("weight|axle|length|trailer|hgv|hazmat", when)]


def road_class(text: str) -> str:
    """OpenStreetMap's spelling where there is one; of several classes (merged ways), the most important."""
    words = [word.strip().lower().replace(" ", "_") for word in text.split(";")]
    words = [{"freeway": "motorway"}.get(word, word) for word in words]
    if known := next((known for known in (*DEFAULT_LIMIT_KMH, *sorted(NOT_FOR_CARS)) if known in words), None):
        return known
    spelt = re.sub(r"[\W_]+", "_", text.lower())
    if ROAD_WORDS.search(spelt.replace("step_street", "")):  # such as a street with a bike path
        return text
    return next((name for name, kind in OTHER_WORDS.items() if re.search(rf"(^|_)({kind})(_|$)", spelt)), text)


def is_class(text: str) -> bool:
    return road_class(text) in {*DEFAULT_LIMIT_KMH, *NOT_FOR_CARS} or bool(ROAD_WORDS.search(text.lower()))


def lane_count(text: str | None) -> int | None:
    """Of several (from merged ways), the most."""
    return max((int(n) for n in re.findall(r"(?<![\d.-])\d{1,2}(?!\d)", text or "") if 0 < int(n) <= 16), default=None)


def is_implied_oneway(highway: str | None, junction: str | None) -> bool:
    return highway == "motorway" or junction in ("roundabout", "circular")
