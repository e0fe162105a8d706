import pytest

from tests.browser import browser_page
from tests.publish.files import report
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
    for _ in range(10):
        city.drive("cab1", "ab", "08:05", 360)
    city.drive("cab2", "bc", "09:00", 66, distance_m=500)
    for status, count in {"matched": 12, "parked": 2, "off_network": 3, "outlier": 1}.items():
        for _ in range(count):
            city.add("matched_points", city.days[0], vehicle_id="cab1", status=status)
    for number in (1, 2):
        city.add("rejected_records", city.days[0], source_file="cab1.csv", row_number=number, reason="bad_time")
    city.build()
    return city


@pytest.fixture(scope="module")
def browser():
    with browser_page() as page:
        yield page.context.browser


@pytest.fixture
def visit(browser):
    """Opens a file in a new window. Any error, dialog or request for another file fails the test."""
    pages, faults = [], []

    def open_file(file, address="", size=(1400, 900), **options):
        pages.append(page := browser.new_page(viewport={"width": size[0], "height": size[1]}, offline=True, **options))
        page.set_default_timeout(120_000)
        page.on("pageerror", lambda error: faults.append(str(error)))
        page.on("console", lambda message: message.type == "error" and faults.append(message.text))
        page.on("dialog", lambda dialog: (faults.append(dialog.message), dialog.dismiss()))
        own = (file.as_uri(), "blob:")
        page.on("request", lambda request: request.url.startswith(own) or faults.append(request.url))
        page.goto(file.as_uri() + address)
        page.wait_for_selector("body:not([data-state=loading])")
        assert page.get_attribute("body", "data-state") != "failed", page.text_content("#notice")
        return page

    yield open_file
    for page in pages:
        page.close()
    assert faults == []


@pytest.fixture
def show(visit, tmp_path):
    """Writes a project's report, and opens it."""
    return lambda root, *options: visit(report(root, tmp_path / "report.html", *options))
