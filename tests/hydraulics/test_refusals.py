"""A broken model is refused with its line and its cause."""

import pytest

from planner.hydraulics.network import MODEL_BYTES, read_model
from planner.hydraulics.reading.faults import SIZE_LIMITS
from planner.model.errors import InputError
from tests.hydraulics.texts import BASE, TANK, text

TWO_RULES = "[RULES]\nRULE a\nIF TANK T LEVEL BELOW 5\nTHEN PUMP PU STATUS IS OPEN\nRULE b\n"


@pytest.fixture
def refusal(tmp_path):
    def refusal(content):
        (path := tmp_path / "town.inp").write_bytes(
            content if isinstance(content, bytes) else content.encode()
        )
        with pytest.raises(InputError) as raised:
            read_model(path)
        return str(raised.value)

    return refusal


@pytest.mark.parametrize(
    ("content", "line", "cause"),
    [
        (
            text(tank="T 40 2,5 0 10 30 0"),
            7,
            "2,5 in [TANKS] section (EPANET's error 202); write a decimal point",
        ),
        (text(tank="T 40 10.01 0 10 30 0"), 7, "the initial level must lie from the lowest to the highest"),
        (text(tank="T \N{MINUS SIGN}40 2 0 10 30 0"), 7, "40 is no number"),
        (text(tank="T 40 nan 0 10 30 0"), 7, "nan is no number"),
        (text(tank="T 40 2 2 2 30 0"), 7, "the volume of tank T must rise"),
        (text("[CURVES]\nV 0 9\nV 10 5", tank=f"{TANK} V"), 7, "the volume of tank T must rise"),
        (text().replace("T J2", "T J9"), 10, "undefined node J9 in [PIPES] section"),
        (text(pump="PU R"), 12, "a pump needs an ID and two nodes"),
        (text(pump="PU R J1 45 30"), 12, "this is EPANET 1's syntax"),
        (BASE.partition(" C\n")[0], 12, "no head curve or power rating for pump PU"),
        (BASE.partition(" C\n")[0], 12, "so it may be cut short"),
        (BASE.partition("[PIPES]")[0], 7, "so it may be cut short"),
        (text("[ENERGY]\nGlobal Price -1"), 20, "put negative prices into a price pattern"),
        (text("[JUNCTIONS]\nJ2 10 10"), 20, "duplicate ID label J2"),
        (text("[JUNCTIONS]\nAlone 10 10"), 20, "unconnected node with ID: Alone"),
        (text(f"[JUNCTIONS]\n{'é' * 16} 1 1"), 20, "an ID holds 31 bytes"),
        (text(f"[PATTERNS]\n{'p' * 32} 1"), 20, "an ID holds 31 bytes"),
        (text(f"[JUNCTIONS]\n{'x' * 400} 1 1"), 20, "a word is longer than 128 bytes"),
        (text(f"[DEMANDS]\nJ2{' ' * 1100}1"), 20, "EPANET reads no more than 1022 bytes of a line"),
        (text("[CURVES]\nK 2 1\nK 1 1"), 20, "nonincreasing x-values for curve K"),
        (text("[PUMP]"), 19, "invalid section keyword [PUMP]"),
        (text(f"{TWO_RULES}THEN PUMP PU STATUS IS OPEN"), 24, "mis-placed clause in Rule b"),
        (text(f"{TWO_RULES}IF TANK Z LEVEL BELOW 5 ;why"), 24, "undefined node in Rule b"),
    ],
    ids=lambda value: str(value)[-20:],
)
def test_a_broken_model_is_refused_with_its_line_and_cause(refusal, content, line, cause):
    messages = refusal(content).splitlines()
    assert [message for message in messages if message.startswith(f"town.inp:{line}: ") and cause in message]


def test_only_the_first_of_many_faults_are_shown(refusal):
    messages = refusal(text("[REPORT]\nPage 7\n[DEMANDS]", *(f"N{n} 1" for n in range(50)))).splitlines()
    assert [message.split(":")[1] for message in messages] == [
        *map(str, range(22, 32)),
        " there are more faults",
    ]


@pytest.mark.parametrize("content", [b"", b"time,price\n", b"\x01\x00\x00\x00<EPANET2>\x00\x00\x07\xff\x03"])
def test_a_file_that_is_no_model_is_told_how_to_make_one(refusal, content):
    assert "File > Export > Network" in refusal(content)


def test_a_missing_file_and_a_folder_are_refused(tmp_path):
    with pytest.raises(InputError, match="cannot read the model: No such file"):
        read_model(tmp_path / "none.inp")
    with pytest.raises(InputError, match="cannot read the model: it is not a file"):
        read_model(tmp_path)


@pytest.mark.parametrize("what", ["nodes", "links", "tanks", "pumps"])
def test_a_model_past_a_limit_of_size_is_refused(refusal, what):
    (heading, *_), most = SIZE_LIMITS[what]
    assert f"over the limit of {most:,} {what}" in refusal(text(heading, *map(str, range(most))))


def test_a_file_past_the_limit_of_bytes_is_refused_unread(tmp_path):
    with (path := tmp_path / "huge.inp").open("wb") as file:
        file.truncate(MODEL_BYTES + 1)
    with pytest.raises(InputError, match="over the limit of 16,777,216 bytes"):
        read_model(path)


def test_a_step_too_short_for_rules_is_refused_before_the_engine_divides_by_it(refusal):
    assert "town.inp:24: " in refusal(
        text(TWO_RULES.removesuffix("RULE b\n") + "[TIMES]\nHydraulic Timestep 5 sec")
    )
