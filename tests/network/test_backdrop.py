"""The water, parks and districts under the pages' map."""

import pytest
import shapely

from stc_pipeline.project import open_project
from tests.browser import browser_page
from tests.fleets import init, straight, traffic, write_traces
from tests.projects import build, query
from tests.publish.files import report
from tests.scenes import lonlat

# A street runs east, with a park to its north. The coast runs east too, so the sea is to its south.
WAYS = {
    'k="highway" v="primary"': [(0, 0), (1800, 0), (3600, 0)],
    'k="leisure" v="park"': [(1000, 100), (2600, 100), (2600, 700), (1000, 700), (1000, 100)],
    'k="natural" v="coastline"': [(-9000, -300), (9000, -300)],
}
COLOUR_AT = """(share) => {
  const canvas = document.getElementById("roads");
  return [...canvas.getContext("2d").getImageData(canvas.width / 2, canvas.height * share, 1, 1).data.slice(0, 3)];
}"""


@pytest.fixture(scope="module")
def root(tmp_path_factory):
    root = tmp_path_factory.mktemp("harbour")
    ids = {point: number for number, point in enumerate(sorted({p for way in WAYS.values() for p in way}), 1)}
    nodes = [
        f'<node id="{ids[p]}" lon="{lon}" lat="{lat}"/>' for p, (lon, lat) in zip(ids, lonlat([*ids]), strict=True)
    ]
    [(lon, lat)] = lonlat([(500, 400)])
    nodes += [f'<node id="99" lon="{lon}" lat="{lat}"><tag k="place" v="suburb"/><tag k="name" v="Docks"/></node>']
    ways = [
        f'<way id="{number}">' + "".join(f'<nd ref="{ids[p]}"/>' for p in points) + f"<tag {tag}/></way>"
        for number, (tag, points) in enumerate(WAYS.items(), 1)
    ]
    (root / "town.osm").write_text(f'<osm version="0.6">{"".join(nodes + ways)}</osm>')
    write_traces(root, traffic(straight(3600), 30))
    assert init(root, network="town.osm").code == 0
    return root


def test_the_sea_lies_to_the_right_of_the_coast(root):
    build(root, up_to="map_backdrop")
    rows = open_project(root).store.read("map_backdrop")
    shapes = dict(zip(rows["kind"], shapely.from_wkb(rows["geometry"].to_list()), strict=True))
    at_sea, in_park = shapely.points(lonlat([(1800, -600), (1800, 400)]))
    assert [kind for kind, shape in shapes.items() if shape.contains(at_sea)] == ["water"]
    assert [kind for kind, shape in shapes.items() if shape.contains(in_park)] == ["park"]
    assert query(root, "select name from map_backdrop where kind = 'district'") == [{"name": "Docks"}]


@pytest.mark.slow
def test_the_page_draws_them_under_the_roads(root):
    build(root)
    with browser_page() as page:
        page.goto(report(root, root / "report.html").as_uri())
        page.wait_for_selector("[data-state=ready]")
        assert [page.evaluate(COLOUR_AT, share) for share in (0.35, 0.75)] == [[227, 238, 219], [219, 232, 241]]
        assert page.is_visible("#credit")
