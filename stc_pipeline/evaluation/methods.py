"""Every method that is compared, in the order of tables and legends."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Method:
    description: str
    colour: str
    looks_ahead: bool = False


METHODS = {
    "stc_plus": Method("The default method, with the whole day in view.", "#0b3d91", looks_ahead=True),
    "stc_plus_causal": Method("The default method with look_ahead = false; also its forecast.", "#2b9be0"),
    "stc": Method("The method as published.", "#d55e00"),
    "knn": Method("The 4 nearest covered segments in the interval, by inverse distance.", "#009e73"),
    "kriging": Method("Ordinary Kriging in the interval, with a fitted exponential variogram.", "#8fb532"),
    "arima": Method("ARIMA on the segment's earlier speeds, its order chosen by AIC.", "#cc79a7"),
    "kalman": Method("A Kalman filter on the segment's earlier speeds: a random walk seen with noise.", "#7b4fa8"),
    "last_value": Method("The segment's latest covered speed.", "#8c8c8c"),
    "linear": Method("A line between the segment's covered speeds before and after.", "#222222", looks_ahead=True),
    "profile": Method("The segment's mean measured speed at this time on earlier days.", "#e69f00"),
    "travel_time_profile": Method("Distance over time of all passes at this time on earlier days.", "#8a5a2b"),
    "scaled_profile": Method("The profile times the whole city's departure from it in the last hour.", "#b8860b"),
    "scaled_limits": Method(
        "Speed limits times the one factor that best fits the scored trips themselves.", "#555555", looks_ahead=True
    ),
}


def label(method: str) -> str:
    return f"{method} *" if METHODS[method].looks_ahead else method
