"""A table reads the same however it was saved, or the message says what is wrong with it."""

import csv
import gzip
import io

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from hpccov import InputError
from hpccov.io.observations.options import Request
from hpccov.io.observations.reader import read_observations
from hpccov.io.observations.table import CHUNK_ROWS
from hpccov.io.observations.text import encoding as decoding

CLEAN = (
    "name,lat,lon,T\nOslo,59.91,10.75,-3.5\nLima,-12.05,-77.04,21\nZürich,47.375,8.541,1012.25\n"
)
POSITIONS = [[59.91, 10.75], [-12.05, -77.04], [47.375, 8.541]]
VALUES = [-3.5, 21, 1012.25]
EUROPEAN = CLEAN.replace(",", ";").replace(".", ",")
HEADER, BODY = CLEAN.split("\n", 1)
SEEDED = settings(derandomize=True, deadline=None, database=None, max_examples=120)


def read(folder, content, **request):
    path = folder / "obs.csv"
    path.write_bytes(content.encode() if isinstance(content, str) else content)
    return read_observations(path, Request(**request))


SAME = {
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.replace(",", "\t").encode("utf-16"),
    "utf-16 unmarked": CLEAN.encode("utf-16-be"),
    "windows-1252": CLEAN.encode("cp1252"),
    "gzip": gzip.compress(CLEAN.encode()),
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "decimal commas": EUROPEAN,
    "quoted decimal commas": '"' + EUROPEAN.strip().replace(";", '","').replace("\n", '"\n"') + '"',
    "thousands points": EUROPEAN.replace("1012", "1.012"),
    "thousands commas": CLEAN.replace("1012.25", '"1,012.25"'),
    "sep line": "sep=;\n" + EUROPEAN,
    "blanks": CLEAN.replace(",", "   "),
    "aligning tabs": CLEAN.replace(",", "\t").replace("Oslo", "Oslo\t"),
    "commented header": "# made today\n# " + CLEAN.replace(",", " ").replace("T", "T (deg C)"),
    "bars": CLEAN.replace(",", " | "),
    "title": 'Stations, lat, lon, "as reported\n\n' + CLEAN,
    "units": f"{HEADER}\n,degrees_north,degrees_east,K\n{BODY}",
    "no units": f"{HEADER}\n,-,-,-\n{BODY}",
    "empty rows": f"{HEADER}\n\n,,,\n{BODY}  \n",
    "repeated header": CLEAN.replace("Lima", f"{HEADER}\nLima"),
    "trailing separators": CLEAN.replace("\n", ",\n"),
    "note": CLEAN + "Source: a weather service\n",
    "total": CLEAN + "Total,85.2,-57.7,1029.75\n",
    "comment with a quote": CLEAN.replace("Lima", '# moved 3" north, "twice\nLima'),
    "usual names": "Station,LATITUDE (°N),Long,T\n" + BODY,
    "degrees west": "lat,lon (°W),T\n59.91,-10.75,-3.5\n-12.05,77.04,21\n47.375,-8.541,1012.25",
    "hemispheres": CLEAN.replace("-12.05", "12°03'S").replace("-77.04", "77.04W"),
    "minus signs and exponents": CLEAN.replace("-", "−").replace(",21", ",2.1D+01"),
    "a name of two lines": CLEAN.replace("Lima", '"Lima,\nPeru"'),
    "a numbered station": CLEAN.replace("Lima", "#12"),
    "a station called Mean": CLEAN.replace("Lima", "Mean"),
}


@pytest.mark.parametrize("variant", SAME)
def test_a_variant_reads_as_the_clean_table(tmp_path, variant):
    found = read(tmp_path, SAME[variant])
    np.testing.assert_allclose(found.positions, POSITIONS, rtol=1e-14)
    assert found.values.tolist() == VALUES
    assert found.geographic and found.summary()["left_out"] == {}


REFUSED = {
    "": "is empty",
    HEADER: "a header but no rows",
    "3,3\n1,2,3\n4,5,6\n7,8,9": "no header .* 3 columns with `columns`",
    CLEAN.replace("lat", "north"): "among name, north, lon, T: name them with `lat`",
    CLEAN.replace(",21", ",about 21"): "line 3, column 'T': 'about 21' is not a number",
    CLEAN.replace(",21", ",21,5"): "line 3 has 5 cells where there are 4",
    CLEAN.replace(",21", ",2_1"): "not a number",
    CLEAN[:-15]: "line 4 has 2 cells .* truncated",
    CLEAN.replace("Oslo", '"Oslo'): "line 2: a quote is opened and not closed",
    CLEAN.replace(",", " ").replace("Lima", "La Paz"): "a name with blanks",
    CLEAN.replace("-12.05", "12.05E"): "line 3, column 'lat'",
    "lat;lon;T\n1;2;1,234\n3;4;2,500": "`decimal=",
    "lat,lon,T,p\n1,2,3,4": "`value`: T, p",
    "lat,lon,T,latitude\n1,2,3,4": "choose one with `lat`",
    "lat,lon,T\n" + "120,45,1\n" * 5 + "80,45,1": "swapped",
    "lat,lon,T\n1,2,\n95,3,1": "none of the 2 rows .* 1 bad position, 1 missing value",
    "lat,lon,type,value\n1,2,u,3\n1,2,v,4": r"`type` from u \(1\), v \(1\)",
    "PK\x03\x04...": "save the table as CSV",
    CLEAN + "\0\0\0": "NUL byte on line 5",
}


@pytest.mark.parametrize("content", REFUSED, ids=REFUSED.values())
def test_a_faulty_table_is_refused_with_its_cause(tmp_path, content):
    with pytest.raises(InputError, match=REFUSED[content]):
        read(tmp_path, content)


def test_flags_settle_what_a_table_leaves_open(tmp_path):
    ambiguous = "lat;lon;T\n1;2;1,234\n3;4;2,500"
    assert read(tmp_path, ambiguous, decimal=",").values.tolist() == [1.234, 2.5]
    assert read(tmp_path, ambiguous, decimal=".").values.tolist() == [1234, 2500]
    assert read(tmp_path, ambiguous.replace("1;2", "1,125;2")).values.tolist() == [1.234, 2.5]
    cyrillic = "широта,долгота,T\n1,2,3".encode("cp1251")
    assert read(tmp_path, cyrillic, encoding="cp1251", lat="широта", lon="долгота").values == [3]
    with pytest.raises(InputError, match="did you mean 'name'"):
        read(tmp_path, CLEAN, value="nme")


def test_a_table_without_a_header(tmp_path):
    found = read(
        tmp_path,
        "3,3\n" + BODY.replace("Oslo,", "").replace("Lima,", "").replace("Zürich,", ""),
        columns=("lat", "lon", "p"),
    )
    assert (found.name, found.positions.tolist(), found.values.tolist()) == ("p", POSITIONS, VALUES)
    assert "counts 9 rows" in read(tmp_path, "9,3\n1,2,3", columns=("lat", "lon", "p")).warnings[0]
    assert read(tmp_path, "2,2\n1,5\n3,6", columns=("x", "v")).values.tolist() == [5, 6]
    with pytest.raises(InputError, match=r"names 3 columns, but .* has 4"):
        read(tmp_path, BODY, columns=("lat", "lon", "p"))
    with pytest.raises(InputError, match="line 1, column 'lat'"):
        read(tmp_path, "about 1,2,3\n4,5,6", columns=("lat", "lon", "p"))


def test_rows_that_cannot_be_used_are_counted(tmp_path):
    bad = ["A,,3,1", "B,91,3,1", "C,-999,-999,1", "D,1,999,1", "E,1,2,", "F,1,2,NA", "G,1,2,-999"]
    found = read(tmp_path, f"{HEADER}\nH,,,\n{BODY}" + "\n".join(bad))
    assert found.values.tolist() == VALUES and found.rows.tolist() == [1, 2, 3]
    assert found.summary()["left_out"] == {"bad_position": 5, "missing_value": 3}
    assert found.summary()["missing_codes"] == [-999]


def test_a_code_is_missing_only_where_it_stands_apart(tmp_path):
    def values(*cells, **request):
        rows = "".join(f"1,-99,{cell}\n" for cell in cells)
        return read(tmp_path, "lat,lon,v\n" + rows, **request).values.tolist()

    assert values(1013.2, 999.9, 1008, 9999.9, -99.9, 1e20) == [1013.2, 999.9, 1008]
    assert values(-20, 999.9, 12, -99.9) == [-20, 12]
    assert values(-1200, -999, -400) == [-1200, -999, -400]
    assert values(5, -999, missing=("none",)) == [5, -999]
    assert values(5, -1, "x", missing=("-1", "x")) == [5]


def test_planar_coordinates_come_in_array_order(tmp_path):
    found = read(tmp_path, "x_km,y_km,z_km,T\n1,2,3,4")
    assert (found.positions.tolist(), found.geographic) == ([[3, 2, 1]], False)
    assert found.unit_metres == 1000
    assert read(tmp_path, "x,y,z\n1,2,3").values == [3]
    assert read(tmp_path, "a,b,c\n1,2,3", coordinates=("c", "a")).positions.tolist() == [[1, 3]]
    with pytest.raises(InputError, match="differ in unit"):
        read(tmp_path, "x (km),y (m),T\n1,2,3")


SOUNDINGS = "lat,lon,pressure,T,time,sigma,m1,m2\n" + "".join(
    f"{lat},0,{p},{lat + p / 1e5},2020-07-{20 + lat} 12:00,{lat},{lat},{-lat}\n"
    for lat in (0, 1, 2)
    for p in (85000, 50000)
)


@pytest.mark.parametrize(
    ("flags", "rows"),
    [
        ({"level": "500hPa"}, [1, 3, 5]),
        ({"level": "85000"}, [0, 2, 4]),
        ({"level": "900:600hPa", "where": ("lat>0",)}, [2, 4]),
        ({"where": ("lat=0,2", "pressure!=50000")}, [0, 4]),
        ({"where": ("time<=2020-07-21",), "level": "500mb"}, [1, 3]),
    ],
)
def test_choosing_rows(tmp_path, flags, rows):
    found = read(tmp_path, SOUNDINGS, value="t", **flags)
    assert found.rows.tolist() == rows
    assert not [warning for warning in found.warnings if "`level`" in warning]
    assert found.summary()["left_out"] == {"not_chosen": 6 - len(rows)}


def test_levels_errors_and_members(tmp_path):
    found = read(tmp_path, SOUNDINGS, value="T", needs_errors=True, needs_members=True)
    assert "`level`" in found.warnings[-1]
    assert (found.vertical.tolist(), found.vertical_units) == ([85000, 50000] * 2, "Pa")
    assert found.errors.tolist() == [1, 1, 2, 2] and found.account["left_out"] == {"bad_error": 2}
    assert found.members.tolist() == [[1, 1, 2, 2], [-1, -1, -2, -2]]
    assert set(
        read(tmp_path, SOUNDINGS, value="T", needs_errors=True, error_variance="9").errors
    ) == {3}
    with pytest.raises(InputError, match=r"no row .* pressure is 85000 \(3\), 50000 \(3\)"):
        read(tmp_path, SOUNDINGS, value="T", level="500")


def test_a_table_is_written_back_whole_and_inert(tmp_path):
    content = 'id;lat;lon;T;new\n=1+1;1,5;2;-3,5;a\n01001;;2;4;@x\n"-2+3";3;4;5;-\n'
    found, out = read(tmp_path, content, value="T"), tmp_path / "out.csv"
    found.write_table(out, {"new": 2 * found.values})
    assert out.read_text().splitlines() == [
        "id,lat,lon,T,new_1,new",
        "'=1+1,1.5,2,-3.5,a,-7.0",
        "01001,,2,4,'@x,",
        "'-2+3,3,4,5,-,10.0",
    ]
    with pytest.raises(InputError, match="input"):
        found.write_table(found.path, {"new": found.values})
    assert (tmp_path / "obs.csv").read_text() == content


def test_rows_keep_their_places_across_chunks(tmp_path):
    count = 2 * CHUNK_ROWS + 7
    rows = (f"{i % 90},{i % 7},{'n/a' if i == CHUNK_ROWS + 1 else i / 4}\n" for i in range(count))
    found = read(tmp_path, "lat,lon,v\n" + "".join(rows), where=("lon!=3",))
    assert found.rows.tolist() == [i for i in range(count) if i % 7 != 3 and i != CHUNK_ROWS + 1]
    assert np.array_equal(found.values, found.rows / 4)
    found.write_table(tmp_path / "out.csv", {"again": found.values})
    again = read_observations(tmp_path / "out.csv", Request(value="again"))
    assert np.array_equal(again.rows, found.rows) and np.array_equal(again.values, found.values)


def test_limits_are_met_before_reading(tmp_path, monkeypatch):
    with pytest.raises(InputError, match="limit is 20000"):
        read(tmp_path, "lat,lon" + ",c" * 20_000 + "\n1,2" + ",3" * 20_000)
    monkeypatch.setattr(decoding, "node_memory", lambda: 8000)
    for content in (CLEAN + BODY * 50, gzip.compress((CLEAN + BODY * 50).encode())):
        with pytest.raises(InputError, match="an eighth of the memory"):
            read(tmp_path, content)


ROWS = st.lists(
    st.tuples(
        st.text("abcÉß ,;'\"=-", max_size=6).map(lambda name: f"s{name}"),
        st.floats(-90, 90),
        st.floats(-180, 360),
        st.floats(-90, 90),
    ),
    min_size=1,
    max_size=8,
)


@SEEDED
@given(
    rows=ROWS,
    order=st.permutations(range(4)),
    separator=st.sampled_from(",;\t| "),
    mark=st.sampled_from(".,"),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "cp1252"]),
    quoting=st.sampled_from([csv.QUOTE_MINIMAL, csv.QUOTE_ALL]),
    title=st.sampled_from(["", "Report; July, 2020\n", "# lat and lon\n\n"]),
)
def test_any_dialect_gives_back_the_numbers(
    tmp_path_factory, rows, order, separator, mark, encoding, quoting, title
):
    text = io.StringIO()
    spelled = [(name, *(repr(x).replace(".", mark) for x in rest)) for name, *rest in rows]
    lines = [[row[at] for at in order] for row in [("name", "lat", "lon", "T"), *spelled]]
    csv.writer(text, delimiter=separator, quoting=quoting).writerows(lines)
    content = (title + text.getvalue()).encode(encoding)
    try:
        found = read(tmp_path_factory.getbasetemp(), content, value="T")
    except InputError as error:
        assert "`decimal=" in str(error)  # Only 1,234 with nothing else to go by is ambiguous.
        return
    assert np.c_[found.positions, found.values].tolist() == [list(row[1:]) for row in rows]


@SEEDED
@given(
    st.lists(
        st.tuples(st.integers(0, len(CLEAN)), st.binary(max_size=2), st.integers(0, 3)), max_size=4
    )
)
def test_damage_gives_a_result_or_a_message(tmp_path_factory, edits):
    content = CLEAN.encode()
    for at, inserted, removed in edits:
        content = content[:at] + inserted + content[at + removed :]
    try:
        found = read(tmp_path_factory.getbasetemp(), content)
    except InputError as error:
        assert "obs.csv" in str(error)
        return
    assert np.isfinite(found.values).all() and np.isfinite(found.positions).all()
    assert found.account["rows"] == len(found.values) + sum(found.account["left_out"].values())
