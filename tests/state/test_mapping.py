import pytest

from nutbridge.errors import ConfigError
from nutbridge.state.mapping import load_mapping, parse_overlay
from tests.real import TOP
from tests.virtual import ALL_PROTOCOLS, Rig, subset

STORED = TOP / "tests/data/mapping-format-1.toml"


@pytest.mark.parametrize("windows", [False, True])
def test_users_file_lies_over_the_built_in_one(tmp_path, windows):
    text = STORED.read_bytes()
    path = tmp_path / "mine.toml"
    path.write_bytes(b"\xef\xbb\xbf" + text.replace(b"\n", b"\r\n") if windows else text)
    rig = Rig("megatec", f"mapping={path}")
    rig.power.faulty = True
    rig.command("test.system.start")
    rig.run(1)
    expected = {
        "ups.temperature": None,
        "ambient.temperature": "31.0",
        "ups.realpower": "945",
        "ups.beeper.status": "loud",
        "ups.alarm": "Call the electrician",
        "ups.load": "35",
    }
    assert subset(rig.variables, expected) == expected
    assert rig.unit.taken == ["T"]
    assert "load.off" not in rig.commands


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ('[variables]\n"a.b" = { reading = "lod" }', r'variables."a.b": .* did you mean \'load\''),
        ('[variables]\n"ups.load" = { scal = 2 }', "did you mean 'scale'"),
        ('[variables]\n"ups.load" = { scale = "2" }', "scale must be a number"),
        ('[variables]\n"ups.load" = { scale = nan }', "scale must be a number"),
        ('[variables]\n"a.b" = { decimals = 1 }', "needs a reading"),
        ("[variables]\nups.load = { scale = 2 }", "in quotes"),
        ('[variables]\n"a.b\\nDATAOK" = { reading = "load" }', "not a NUT name"),
        ('[variables]\n"ups.status" = { reading = "load" }', "the driver alone"),
        ('[variables]\n"ups.lod" = false', "did you mean 'ups.load'"),
        ('[flags]\nboost = { status = "OL" }', 'flags."boost": status must be one of'),
        ("[flags]\nbattery_low = false", "none gives LB"),
        ('[commands]\n"load.off" = "explode"', "unknown action 'explode'"),
        ("[variable]", "did you mean 'variables'"),
        ("variables = 1", "must be a table"),
        ("format = 2", "upgrade nutbridge"),
        ("[variables", "not valid TOML"),
        ("a." * 60_000 + "a = 1", "over 16 parts"),
        ("[" + '"a" . ' * 20_000 + "a]", "over 16 parts"),
        ("x = { y = '#', " + "a." * 60_000 + "a = 1 }", "over 16 parts"),
        ("a = " + "[" * 5000, "not valid TOML"),
    ],
    ids=lambda text: text[:30],
)
def test_bad_file_is_refused_with_the_key_named(text, message):
    with pytest.raises(ConfigError, match=f"(?s)mine.toml: .*{message}"):
        parse_overlay("megatec", text.encode(), "mine.toml")


@pytest.mark.parametrize("protocol", ALL_PROTOCOLS)
def test_mapping_and_protocol_name_the_same_things(protocol):
    fullest = {
        "hipulse": {"modules": 2},
        "bestups": {"model": "AX1"},
        "megatec": {"answers_q6": True},
        "voltronic-qs": {"model": "H"},
    }
    rig = Rig(protocol, **fullest.get(protocol, {}))
    rig.run(2)
    mapping, device = load_mapping(protocol), rig.monitor.device
    unused = {"voltronic-qs-hex": {"fault_voltage", "temperature"}, "bestups": {"beeper"}}
    readings = set(device.read_status().values) - unused.get(protocol, set())
    assert {row.reading for row in mapping.variables.values()} == readings
    assert set(mapping.commands.values()) == set(device.actions())


def test_dots_in_texts_and_comments_are_no_key():
    text = f'# {"." * 40}\n[flags]\nboost = {{ text = "{"." * 40}" }}'
    assert parse_overlay("megatec", text.encode(), "x").flags["boost"].text == "." * 40


def test_identity_is_no_markup():
    variables = Rig("megatec", model="<b>x</b>").variables
    assert variables["ups.model"] == variables["device.model"] == "(b)x(/b)"


def test_every_sentry_bit_has_a_text():
    flags = load_mapping("sentry").flags
    assert all(flags[f"byte{byte}_bit{bit}"].text for byte in range(19, 35) for bit in range(8))
