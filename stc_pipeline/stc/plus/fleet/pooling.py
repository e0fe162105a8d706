"""Values that are pooled over a whole network, such as the city's factor on its usual pace.

Each passes through a `Pool` as it is worked out. The steps are the same for any part of a network, so a region can take
the values of a sample in the order in which they came.
"""

from collections.abc import Callable

from stc_pipeline.core.compiled import Array

Pool = Callable[[Array], Array]


def as_found(value: Array) -> Array:
    return value


def recording(values: list[Array]) -> Pool:
    def pool(value: Array) -> Array:
        values.append(value)
        return value

    return pool


def replaying(values: list[Array]) -> Pool:
    waiting = iter(values)
    return lambda value: next(waiting)
