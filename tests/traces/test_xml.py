"""XML is searched for records as JSON is."""

import io
import random
import zipfile

import pytest

from stc_pipeline.traces.formats import xml_documents


def activity(bus, second):
    return f"""<VehicleActivity><RecordedAtTime>2024-05-06T09:00:{second:02}+02:00</RecordedAtTime>
    <ValidUntilTime>2024-05-06T09:05:00+02:00</ValidUntilTime><MonitoredVehicleJourney>
    <PublishedLineName xml:lang="en">A &amp; B</PublishedLineName><OperatorRef>OP</OperatorRef>
    <VehicleLocation srsName="WGS84"><Longitude>13.4</Longitude><Latitude>52.5</Latitude></VehicleLocation>
    <MonitoredCall><VehicleLocationAtStop><Longitude>1</Longitude><Latitude>2</Latitude></VehicleLocationAtStop>
    </MonitoredCall><Bearing/><VehicleRef>{bus}</VehicleRef>
    <OnwardCalls><OnwardCall><Order>1</Order></OnwardCall><OnwardCall><Order>2</Order></OnwardCall></OnwardCalls>
    </MonitoredVehicleJourney></VehicleActivity>"""


def siri(*deliveries):
    stamp = "<ResponseTimestamp>2024-05-06T07:00:59Z</ResponseTimestamp>"
    inner = "".join(f"<VehicleMonitoringDelivery>{stamp}{one}</VehicleMonitoringDelivery>" for one in deliveries)
    root = '<Siri xmlns="http://www.siri.org.uk/siri" version="2.0">'
    return f'<?xml version="1.0"?>\n<!-- <gpx> -->{root}<ServiceDelivery>{stamp}{inner}</ServiceDelivery></Siri>'


A, B, C = (activity(bus, second) for second, bus in enumerate(["007", "b", "c"]))
ROWS = [(bus, f"2024-05-06T07:00:0{second}", 13.4, 52.5, None, None) for second, bus in enumerate(["007", "b", "c"])]


@pytest.mark.parametrize(
    "documents",
    [
        [siri(A + B + C)],
        [siri(A, "", B + C.replace("<VehicleRef>", '<VehicleRef version="1">'))],
        [siri(A), siri(""), siri(B, C)],
        [siri(A + B + C).replace("<V", "<s:V").replace("</V", "</s:V")],
    ],
    ids=["one delivery", "several deliveries", "one bus or none", "prefixes"],
)
def test_siri(read, documents):
    found = read({f"{n}.xml": text for n, text in enumerate(documents)}, where="PublishedLineName = 'A & B'")
    assert (found.rows, found.errors, found.warnings) == (ROWS, "", "")


def test_records_may_be_attributes(read):
    buses = "".join(f'<vehicle id="{bus}" lat="52.5" lon="13.4" time="{time}"/>' for bus, time, *_ in ROWS)
    assert read({"a.xml": f"<body>{buses}</body>"}).rows == ROWS


def test_the_stops_of_an_empty_reply_are_no_vehicles(read):
    stops = "<stop><id>1</id><lat>52.5</lat><lon>13.4</lon></stop>" * 2
    data = f"<data><references><stops>{stops}</stops></references><list/></data>"
    found = read({"a.dat": f"<response><currentTime>1714978800000</currentTime>{data}</response>"})
    assert (found.rows, found.errors) == ([], "")


@pytest.mark.parametrize(
    "other",
    [
        "<about><by>us</by></about>",
        "<about><by>A & B</about>",
        '<!DOCTYPE about [<!ENTITY a "b">]><about/>',
        '<depots><depot lat="52.5" lon="13.4"/><depot lat="52.6" lon="13.4"/></depots>',
        "Not found",
    ],
    ids=["no positions", "malformed", "entities", "no times", "no XML"],
)
def test_other_xml_costs_no_traces(read, other):
    with zipfile.ZipFile(buffer := io.BytesIO(), "w") as archive:
        archive.writestr("about.xml", other)
        archive.writestr("buses.xml", siri(A + B + C))
    found = read({"a.zip": buffer.getvalue(), "about.xml": other})
    assert (found.rows, found.errors) == (ROWS, "")
    assert "about.xml: passed over" in found.warnings
    assert "another file of its archive" in found.warnings


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ('<!DOCTYPE Siri [<!ENTITY a "b">]><Siri>&a;</Siri>', "XML entities"),
        ("<a>" * 101 + "</a>" * 101, "nested over 100"),
        (siri(A + B)[:-30], "cut short"),
    ],
    ids=["entities", "nesting", "cut"],
)
def test_refusals(read, text, words):
    assert words in read({"a.dat": text}).errors


def test_a_document_has_a_largest_size(read, monkeypatch):
    monkeypatch.setattr(xml_documents, "MAX_LIST_BYTES", 100)
    found = read({"a.xml": siri(A)})
    assert "over 100 MB" in found.errors + found.warnings


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(10))
def test_a_changed_document_is_read_or_refused_for_a_reason(read, seed):
    rng, files = random.Random(seed), {}
    tags = ["VehicleActivity", "VehicleMonitoringDelivery", "Longitude", "VehicleRef", "RecordedAtTime", "value", "a"]
    for number in range(30):
        pieces = siri(A + B, C).replace("<", "\0<").split("\0")
        for _ in range(rng.randint(1, 4)):
            tag, at = rng.choice(tags), rng.randrange(4, len(pieces))
            added = [f"<{tag}/>", f'<{tag} {rng.choice(tags)}="1">x</{tag}>', A, "<![CDATA[<]]>", "&x;", "\xff"]
            pieces[at] = rng.choice([*(one + pieces[at] for one in added), pieces[at][:-1]])
        files[f"{number}.dat"] = "".join(pieces)
    errors = read(files).errors.splitlines()
    # Only the parser may call a file damaged, and it says where.
    assert [error for error in errors if "damaged" in error and ", column " not in error] == []
