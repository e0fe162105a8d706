import pytest

from stc_pipeline.network.links import build_links
from tests.scenes import avenue, streets


@pytest.mark.parametrize("kind", ["one_way", "two_way"])
def test_a_link_runs_through_cuts_and_ends_at_a_junction(kind):
    roads = streets(**{kind: avenue(4, 100) | {"side": [(300, 0), (300, 80)]}})
    links = build_links(roads.graph)
    link = dict(zip(roads.ids, links.link, strict=True))
    assert link["s0"] == link["s1"] == link["s2"] != link["s3"]
    assert links.length_m[link["s0"]] == pytest.approx(300)
    assert links.start_m[:3] == pytest.approx([0, 100, 200])


def test_a_ring_of_cuts_is_one_link():
    corners = [(0, 0), (100, 0), (100, 100), (0, 100), (0, 0)]
    assert build_links(streets({f"s{at}": corners[at : at + 2] for at in range(4)}).graph).length_m == pytest.approx(
        [400]
    )
