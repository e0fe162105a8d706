import pytest

from tests.sql.handmade import City


@pytest.fixture(scope="session")
def morning(tmp_path_factory):
    """One Monday with the models built. High Street is 1 km long, and its free flow towards Mill Lane is 60 km/h."""
    city = City(tmp_path_factory.mktemp("morning") / "Newtown")
    city.default |= {"speed_low_kmh": 30, "speed_high_kmh": 70}
    city.speeds("ab", "08:00", [10, 20, 30, 60], band=4)
    city.speeds("ab", "22:00", [60] * 8, "history", band=10)
    city.speeds("ba", "08:00", [44.6], "traversed", band=2)
    city.speeds("ba", "08:15", [0], "traversed", band=0)
    city.speeds("ba", "22:00", [50] * 8, "history", band=10)
    city.drive("cab1", "ab", "08:05", 360)
    city.drive("cab2", "bc", "09:00", 66, distance_m=500)
    for status, count in {"matched": 12, "parked": 2, "off_network": 3, "outlier": 1}.items():
        for _ in range(count):
            city.add("matched_points", city.days[0], vehicle_id="cab1", status=status)
    for number in (1, 2):
        city.add("rejected_records", city.days[0], source_file="cab1.csv", row_number=number, reason="bad_time")
    city.build()
    return city
