import pytest

from stc_pipeline.network.formats.gtfs import read_stops


@pytest.mark.parametrize(
    ("written", "name"),
    [
        ('12" Gun Park', '12" Gun Park'),
        ('"Main St', '"Main St'),
        ('"Old" Mill', '"Old" Mill'),
        ('"The "Old" Mill, north"', 'The "Old" Mill, north'),
        ('"The ""Old""\nMill"', 'The "Old"\nMill'),
    ],
)
def test_a_stray_quote_is_part_of_the_name(tmp_path, written, name):
    rows = [f"1,{written},52.5,13.4", "2,Plain,52.5,13.4", f"3,{written},52.5,13.4", '"4","A, B",52.5,13.4']
    (tmp_path / "stops.txt").write_text("\n".join(['\ufeff"stop_id",stop_name,stop_lat,stop_lon', *rows]))
    assert read_stops(tmp_path)["stop_name"].to_list() == [name, "Plain", name, "A, B"]
