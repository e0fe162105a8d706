import pytest

from tests.sql.handmade import MONDAY, SATURDAY, TUESDAY, City


@pytest.fixture
def city(tmp_path):
    return City(tmp_path)


@pytest.fixture(scope="session")
def week(tmp_path_factory):
    """Three days with every shipped model built. High Street is 1 km long, so 60 km/h takes 60 s."""
    city = City(tmp_path_factory.mktemp("week"), (MONDAY, TUESDAY, SATURDAY))
    city.speeds("ab", "08:00", [10, 20, 30, 60])
    city.speeds("ab", "08:00", [30, 30, 30, 30], "correlated", TUESDAY)
    city.speeds("ab", "08:00", [40], "measured", SATURDAY)
    city.speeds("ab", "08:15", [40, 40, 40], "traversed", SATURDAY)
    city.speeds("ab", "22:00", [60] * 8, "history")
    city.drive("cab1", "ab", "08:05", 180)
    city.drive("cab2", "ab", "07:59", 300)
    city.drive("cab1", "ab", "12:00", 90, TUESDAY)
    city.drive("cab1", "ab", "22:00", 30)
    city.drive("cab1", "bc", "09:00", 66, distance_m=500)
    city.drive("cab1", "ba", "09:00", 60)
    city.add("rejected_records", MONDAY, source_file="a.csv", row_number=1, reason="duplicate")
    city.build()
    return city
