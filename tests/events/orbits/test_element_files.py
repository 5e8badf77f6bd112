import gzip
import json
from pathlib import Path

import numpy as np
import pytest
from hypothesis import example, given
from hypothesis import strategies as st
from sgp4.exporter import export_tle

from lfda_stream.events.orbits.catalogue import Catalogue, Reading
from lfda_stream.events.orbits.elements import Elements, parse_tle, propagator
from lfda_stream.simulate.satellites import omm_fields

ORBIT = Elements(271234, 60000.25, 1.5e-4, 0.001234, 1.0, 0.9, 2.0, 0.0654, 3.0)
FIELDS = omm_fields("TEST 1", ORBIT)


def lines_of(elements):
    satellite = propagator(elements)
    satellite.satnum_str = {271234: "T1234"}.get(elements.norad_id, f"{elements.norad_id:05}")
    return export_tle(satellite)


def as_csv(delimiter, rows=(FIELDS,)):
    return "\n".join(delimiter.join(map(str, cells)) for cells in [FIELDS, *(row.values() for row in rows)])


def as_kvn(fields=FIELDS, header="CCSDS_OMM_VERS = 2.0\nCOMMENT a = b\nCOMMENT = c\nCOMMENT = d\nORIGINATOR =\n\n"):
    return header + "".join(f"{key:20} = {value}\n" for key, value in fields.items())


FIRST, SECOND = lines_of(ORBIT)
STANDARD = {"CENTER_NAME": "EARTH", "REF_FRAME": "TEME", "TIME_SYSTEM": "UTC", "MEAN_ELEMENT_THEORY": "SGP/SGP4"}
UNITS = {"INCLINATION": "deg", "MEAN_MOTION": "rev/day", "BSTAR": "1/ER"}
FORMS = {
    "three lines": f"TEST 1      \r\n{FIRST}\r\n{SECOND}\r\n",
    "Space-Track's three lines": f"0 TEST 1\n\n{FIRST}\n{SECOND}",
    "CSV": as_csv(","),
    "CSV from a spreadsheet": "\ufeffMy satellites\n" + as_csv(";").replace(".", ",") + "\n;;;\n",
    "JSON": json.dumps([FIELDS]),
    "Space-Track's JSON": json.dumps([{key: str(value) for key, value in FIELDS.items()} | {"DECAY_DATE": None}]),
    "KVN": as_kvn(STANDARD | FIELDS),
    "KVN with units": as_kvn(FIELDS | {key: f"{FIELDS[key]} [{unit}]" for key, unit in UNITS.items()}),
    "KVN with a day of the year": as_kvn(FIELDS | {"EPOCH": "2023-056T06:00:00Z"}),
    "KVN as it is typed": "My satellites\r\n" + as_kvn(header="").replace("EPOCH", "\tepoch").replace("\n", "\r\n\r\n"),
    "XML": '<?xml version="1.0" encoding="UTF-8"?><ndm><omm><body><segment><data>'
    + "".join(f"<{key}>{value}</{key}>" for key, value in FIELDS.items())
    + "</data></segment></body></omm></ndm>",
}


def read(*paths):
    reading = Reading()
    reading.add(paths)
    return reading


def written(folder, text, name="elements"):
    (folder / name).write_text(text, "utf-8", newline="")
    return folder / name


@pytest.mark.parametrize("compressed", [False, True])
@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_same_elements(tmp_path, form, compressed):
    path = written(tmp_path, FORMS[form])
    if compressed:
        path.write_bytes(gzip.compress(path.read_bytes()))
    reading = read(path)
    assert (reading.names, reading.failures) == (["TEST 1"], [])
    assert list(reading.numbers) == pytest.approx(list(ORBIT), abs=2e-6)


@pytest.mark.parametrize(
    ("bad", "fault"),
    [
        (f"{FIRST}\n{SECOND[:30]}", "line 2 does not have the columns"),
        (f"{FIRST}\n{SECOND.replace('0012340', '0012341')}", "checksum"),
        (FIRST, "line 2 does not have"),
        (SECOND, "line 1 does not have"),
        (f"{FIRST}\n{lines_of(ORBIT._replace(norad_id=7))[1]}", "different objects"),
    ],
)
def test_a_bad_record_is_named_and_stops_nothing(tmp_path, bad, fault):
    reading = read(written(tmp_path, f"{FIRST}\n{SECOND}\nBROKEN\n{bad}\nLAST\n{FIRST}\n{SECOND}"))
    assert reading.names == ["", "LAST"]
    [failure] = reading.failures
    assert "line 4 (BROKEN)" in failure.message
    assert fault in failure.message


@pytest.mark.parametrize(
    "change",
    [
        {"EPOCH": "2/25/2023 6:00"},
        {"EPOCH": "2023-366T06:00:00"},
        {"EPOCH": "9999-366T06:00:00"},
        {"EPOCH": "9023-02-25T06:00:00"},
        {"MEAN_MOTION": ""},
        {"ECCENTRICITY": 1.5},
        {"BSTAR": "nan"},
        {"BSTAR": 1e300},
        {"MEAN_ANOMALY": 1e300},
        {"INCLINATION": "0.9 [rad]"},
    ],
)
def test_a_bad_message_is_named(tmp_path, change):
    reading = read(written(tmp_path, as_csv(",", [FIELDS | change, FIELDS])))
    assert (len(reading.names), ["line 2" in failure.message for failure in reading.failures]) == (1, [True])


@pytest.mark.parametrize(
    ("key", "value"),
    [("CENTER_NAME", "MOON"), ("REF_FRAME", "EME2000"), ("TIME_SYSTEM", "TAI"), ("MEAN_ELEMENT_THEORY", "SGP4-XP")],
)
def test_elements_that_sgp4_would_misplace_are_left_out(tmp_path, key, value):
    reading = read(written(tmp_path, as_kvn(STANDARD | FIELDS | {key: value})))
    assert reading.names == []
    assert f"its {key} is '{value}'" in reading.failures[0].message


@pytest.mark.parametrize("header", ["CCSDS_OMM_VERS = 2.0\n", ""])
def test_a_message_in_kvn_takes_nothing_from_its_neighbours(tmp_path, header):
    cut = {"OBJECT_NAME": "CUT", "EPOCH": FIELDS["EPOCH"]}
    messages = [as_kvn(fields, header) for fields in (FIELDS, cut, FIELDS | {"OBJECT_NAME": "LAST [+]"})]
    reading = read(written(tmp_path, "".join(messages)))
    assert reading.names == ["TEST 1", "LAST [+]"]
    [failure] = reading.failures
    assert f"line {len(messages[0].splitlines()) + 1} (CUT)" in failure.message


@pytest.mark.parametrize(
    ("terms", "bstar"),
    [
        (" 00000+0 87000-10", 0.87e-10),
        (" 00000+0 -8700-10", -0.87e-10),
        ("12345-11 -11606-4", -0.11606e-4),
        (" 00000 0 +  606 1", 0.0606),
    ],
)
def test_the_drag_term_in_each_spelling(terms, bstar):
    elements = parse_tle(FIRST[:44] + terms + FIRST[61:68], SECOND)
    assert elements.bstar == pytest.approx(bstar, rel=1e-9, abs=0)
    assert elements[3:] == parse_tle(FIRST, SECOND)[3:]


def test_a_name_with_half_a_character_is_escaped(tmp_path):
    reading = read(written(tmp_path, json.dumps([FIELDS | {"OBJECT_NAME": "A\ud83d"}, FIELDS])))
    assert (reading.names, reading.failures) == ([r"A\ud83d", "TEST 1"], [])
    assert len(reading.numbers) == 2 * len(ORBIT)


@example(place=7, mark="é")
@given(place=st.integers(0, 137), mark=st.sampled_from("0123456789 .-+xé"))
def test_no_damage_to_two_lines_gives_another_orbit(place, mark):
    both = FIRST + SECOND
    both = both[:place] + mark + both[place + 1 :]
    try:
        elements = parse_tle(both[:69], both[69:])
    except ValueError:
        return
    assert elements == parse_tle(FIRST, SECOND)


def test_a_folder_with_other_and_damaged_files(tmp_path):
    written(tmp_path, FORMS["JSON"], "good.json")
    written(tmp_path, FORMS["JSON"][:-20], "cut.json")
    written(tmp_path, "Fetched on Monday.", "README")
    reading = read(tmp_path, Path("/no/such.tle"))
    assert (reading.names, reading.skipped) == (["TEST 1"], ["README"])
    assert [Path(failure.path).name for failure in reading.failures] == ["cut.json", "such.tle"]


def test_each_object_s_nearest_epoch_is_taken():
    sets = [
        ORBIT._replace(norad_id=number, epoch_mjd=epoch)
        for number, epoch in [(2, 60010), (1, 60003), (2, 60000), (1, 60090)]
    ]
    catalogue = Catalogue(np.array(sets), [""] * 4)
    for mjd, epochs in ((59990, [60003, 60000]), (60006, [60003, 60010]), (60070, [60090])):
        assert catalogue.epoch_mjd[catalogue.rows_at(mjd)].tolist() == epochs
