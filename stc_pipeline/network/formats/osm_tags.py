"""What the tags of OpenStreetMap's ways, barriers and turn restrictions mean for a car, or for a bus."""

from stc_pipeline.network import tags
from stc_pipeline.network.formats.columns import DIRECTION_WORDS

Tags = dict[str, str]
ACCESS_KEYS = ("motorcar", "motor_vehicle", "vehicle", "access")  # the most specific one decides
ONEWAY_KEYS = ("oneway:motorcar", "oneway:motor_vehicle", "oneway")
CONDITIONAL_LIMIT_KEYS = tuple(
    f"maxspeed{part}:conditional" for part in ("", ":forward", ":backward", ":lanes", ":motorcar", ":motor_vehicle")
)
NO_ACCESS = {"no", "private", "agricultural", "forestry", "emergency", "military", "psv", "bus", "permit"}
NOT_THROUGH_ROADS = {"parking_aisle", "parking", "driveway", "drive-through", "emergency_access", "private"}
DIRECTIONS = {(True, True): "both", (True, False): "forward", (False, True): "backward"}
BUS_ACCESS = {"yes", "designated", "permissive", "official"}
# These stop a car unless their own tags say otherwise. Gates and the like are open unless theirs do.
SOLID_BARRIERS = {
    *("bollard", "block", "jersey_barrier", "planter", "chain", "debris", "log", "fence", "wall", "guard_rail"),
    *("cycle_barrier", "motorcycle_barrier", "stile", "turnstile", "kissing_gate", "bus_trap", "sump_buster"),
}


def at_any_time(direction: str, conditional: str | None) -> str:
    """A street that `oneway:conditional` turns round or opens for some hours may be driven both ways."""
    others = {DIRECTION_WORDS.get(value, direction) for value in tags.conditional_values(conditional)}
    return "both" if others - {direction} else direction


def way_direction(way_tags: Tags, keep_restricted: bool = False) -> str | None:
    """forward, backward or both for a car; None if it may go neither way."""
    oneway = next((way_tags[key] for key in ONEWAY_KEYS if key in way_tags), "")
    implied = "forward" if tags.is_implied_oneway(way_tags.get("highway"), way_tags.get("junction")) else "both"
    stated = DIRECTION_WORDS.get(oneway.strip().lower(), implied)
    for key in ONEWAY_KEYS:
        stated = at_any_time(stated, way_tags.get(f"{key}:conditional"))

    def is_open(side: str) -> bool:
        access = next(
            (way_tags[key] for base in ACCESS_KEYS for key in (f"{base}:{side}", base) if key in way_tags), ""
        )
        return stated in (side, "both") and (keep_restricted or not set(access.split(";")) <= NO_ACCESS)

    return DIRECTIONS.get((is_open("forward"), is_open("backward")))


def way_attributes(way_tags: Tags, keep_restricted: bool) -> dict[str, str | float | None] | None:
    direction = way_direction(way_tags, keep_restricted)
    is_aside = way_tags.get("service") in NOT_THROUGH_ROADS and not keep_restricted
    is_impassable = way_tags.get("impassable") == "yes" or "impassable" in map(way_tags.get, ("smoothness", "status"))
    if direction is None or is_aside or is_impassable or way_tags.get("area") == "yes":
        return None

    def limit(side: str) -> float | None:
        keys = (f"maxspeed:{side}", "maxspeed", "maxspeed:type", "zone:maxspeed", "source:maxspeed", "zone:traffic")
        return next((kmh for key in keys if key in way_tags and (kmh := tags.posted_limit_kmh(way_tags[key]))), None)

    return {
        "direction": direction,
        "name": way_tags.get("name") or way_tags.get("ref"),
        "road_class": way_tags["highway"],
        "forward_kmh": limit("forward"),
        "backward_kmh": limit("backward"),
        "is_limit_conditional": way_tags.get("maxspeed:variable", "no") != "no"
        or any(tags.conditional_values(way_tags[key]) for key in CONDITIONAL_LIMIT_KEYS if key in way_tags),
        "lanes": tags.lane_count(way_tags.get("lanes")),
        "is_tunnel": way_tags.get("tunnel") == "yes" or way_tags.get("location") == "underground",
    }


def as_opened(way_tags: Tags) -> Tags:
    """The tags of a road under construction once it is open. Its access bans are dropped with the building site."""
    kind = way_tags.get("construction") or way_tags.get("construction:highway") or "yes"
    kept = {key.removeprefix("construction:"): value for key, value in way_tags.items() if key not in ACCESS_KEYS}
    return kept | {"highway": "road" if kind in ("yes", "minor") else kind}


def admits_buses(found: Tags) -> bool:
    return found.get("bus", found.get("psv")) in BUS_ACCESS


def has_contraflow(way_tags: Tags, direction: object) -> bool:
    """Whether buses may go against a one-way."""
    if direction not in ("forward", "backward"):
        return False
    against = "backward" if direction == "forward" else "forward"
    for key, value in way_tags.items():
        words = set(key.split(":"))
        is_of_buses = bool(words & {"bus", "psv", "busway"}) and "conditional" not in words
        is_lane = against in words and (bool(BUS_ACCESS & set(value.split("|"))) or value in ("1", "2", "lane"))
        if is_of_buses and (is_lane or value.startswith("opposite") or ("oneway" in words and value in ("no", "-1"))):
            return True
    return False


def is_blocked(node_tags: Tags, keep_restricted: bool) -> bool:
    kind, access = node_tags["barrier"], next((node_tags[key] for key in ACCESS_KEYS if key in node_tags), None)
    is_locked = node_tags.get("locked") == "yes"
    is_solid = is_locked or (kind in SOLID_BARRIERS and node_tags.get("bollard") != "rising")
    if keep_restricted and (not is_solid or kind in ("bus_trap", "sump_buster") or admits_buses(node_tags)):
        return False
    return is_solid if access is None or is_locked else set(access.split(";")) <= NO_ACCESS


def turn_rule(relation_tags: Tags, keep_restricted: bool) -> str | None:
    """Either "no" or "only", if the restriction binds our vehicles at all hours."""
    modes = (*(("bus", "psv") if keep_restricted else ()), "motorcar", "motor_vehicle")
    keys = (*(f"restriction:{mode}" for mode in modes), "restriction")
    # An older way to say the same has the mode in the relation's type.
    if relation_tags["type"] not in keys:
        return None
    rule = next((relation_tags[key] for key in keys if key in relation_tags), "")
    exempt = {"motorcar", "motor_vehicle", *(("bus", "psv", "taxi") if keep_restricted else ())}
    is_part_time = bool({"hour_on", "day_on", "time"} & relation_tags.keys()) or rule.endswith("_on_red")
    if is_part_time or exempt & {word.strip() for word in relation_tags.get("except", "").split(";")}:
        return None
    return rule.partition("_")[0] if rule.startswith(("no_", "only_")) else None
