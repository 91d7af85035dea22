"""setup --serve, and the LISTEN lines that upsd may not survive."""

import pytest

from nutbridge.admin import installation, programs
from nutbridge.admin.installation import Installation
from nutbridge.admin.room import listening
from nutbridge.admin.sandbox import wait_for
from nutbridge.admin.setup.plan import Standalone
from nutbridge.admin.setup.serving import Serving
from nutbridge.nut import paths
from tests import room
from tests.doctoring import doctor, edit, start
from tests.real import configure
from tests.room import files, run

NOT_UP = "198.51.100.7"  # only ever bound, in vain


@pytest.fixture
def setup(nut, simulate, monkeypatch):
    """No upsd runs, so no port is opened."""
    monkeypatch.setenv("NUT_CONFPATH", str(nut.config))
    configure(nut, simulate("sentry"), "sentry")
    own = "--yes", "--name", "ups", "--listen-port", str(nut.port), *room.harmless(nut)
    return lambda *flags: run(nut, "setup", *own, *flags)


def addresses():
    return [address for address, _ in Installation().listening()]


def test_serve_says_what_it_opens_and_there_is_a_way_back(setup, nut):
    setup()
    alone, result = files(nut), setup("--serve")
    assert (result.code, addresses()) == (0, ["0.0.0.0"])
    for words in ("opens TCP port", "in clear", "setup --join ups@", "1 nutbridge-secondary "):
        assert words in result.text
    served, again = files(nut), setup("--serve").text
    assert (files(nut), again.split("On each")[1]) == (served, result.text.split("On each")[1])
    assert (setup().code, files(nut)) == (0, served)
    setup("--no-serve")
    assert {k: v.strip() for k, v in files(nut).items()} == {k: v.strip() for k, v in alone.items()}


@pytest.mark.parametrize(
    ("present", "flags", "version", "wanted"),
    [
        ("127.0.0.1 ::1", "", (2, 8, 0), "::1 0.0.0.0"),
        ("0.0.0.0 127.0.0.1", "", (2, 8, 1), "0.0.0.0"),
        (f"127.0.0.1 {NOT_UP}", "", (2, 8, 0), f"{NOT_UP} 127.0.0.1"),
        ("0.0.0.0", f"{NOT_UP} 2001:DB8::1", (2, 8, 5), f"127.0.0.1 {NOT_UP} 2001:db8::1"),
        (f"{NOT_UP} 127.0.0.1", "", (2, 8, 1), f"127.0.0.1 {NOT_UP}"),
        ("127.0.0.1 ::1", "::", (2, 8, 0), "0.0.0.0 ::"),
        ("127.0.0.1", "::", (2, 8, 1), "0.0.0.0 ::"),
        ("127.0.0.1", "127.0.0.1 127.0.0.1", (2, 8, 0), "127.0.0.1"),
        ("*", "", (2, 8, 1), "*"),
    ],
)
def test_vital_listen_line_is_one_that_binds(
    setup, nut, monkeypatch, present, flags, version, wanted
):
    monkeypatch.setattr(programs, "nut_version", lambda: version)
    nut.write("upsd.conf", "".join(f"LISTEN {each} {nut.port}\n" for each in present.split()))
    words = [f"--listen={each}" for each in flags.split()]
    assert (setup("--serve", *words).code, addresses()) == (0, wanted.split())
    is_allowed = b"ALLOW_NOT_ALL_LISTENERS true" in files(nut)["upsd.conf"]
    assert is_allowed == (version == (2, 8, 5))
    served = files(nut)
    for again in (words, words if wanted == "127.0.0.1" else []):
        assert (setup("--serve", *again).code, files(nut)) == (0, served)


def test_address_that_is_not_up_stops_upsd_unless_setup_wrote_it(setup, nut):
    setup()
    edit(nut, "upsd.conf", "\n", f"\nLISTEN {NOT_UP} {nut.port}\n")
    assert nut.start("upsd", programs.find("upsd"), "-D").wait(20) == 1
    assert "upsd exits, and this host is unprotected too" in doctor(nut).text
    setup("--serve")
    nut.start_driver()
    room.start_upsd(nut)
    assert "upsd exits" not in doctor(nut).text


def test_name_in_a_listen_line_is_not_served_on(setup, nut):
    nut.write("upsd.conf", f"LISTEN cable.invalid {nut.port}\n")
    assert "give an IP address with --listen" in setup("--serve").text


def test_port_is_closed_with_the_last_ups(setup, nut):
    setup("--serve", "--serve-nas", "synology")
    assert "No other host will hear" in run(nut, "setup", "--remove", "--yes").text
    assert (addresses(), files(nut)["upsd.users"].strip()) == (["127.0.0.1"], b"")


def test_wait_for_a_long_battery_is_right_the_first_time(setup, nut, simulate):
    ups = simulate("hipulse")
    ups.power.runtime = 7200
    configure(nut, ups, "hipulse")
    setup("--serve")
    assert b"POWEROFF_WAIT=240m" in files(nut)["nut.conf"]


def test_wildcard_beside_loopback(setup, nut):
    setup()
    edit(nut, "upsd.conf", "LISTEN", f"LISTEN 0.0.0.0 {nut.port}\nLISTEN")
    assert "upsd can have only one" in doctor(nut).text


def test_upsd_that_was_not_restarted(nut, simulate):
    start(nut, simulate("megatec"), "megatec")
    edit(nut, "upsd.conf", "LISTEN", f"LISTEN {room.SERVED_ON} {nut.port}\nLISTEN")
    (problem,) = doctor(nut).problems
    assert f"does not serve {room.SERVED_ON}" in problem


@pytest.mark.parametrize("address", ["cable", "10.0.0.1:3493", "fe80::1%eth0", "", "1.2.3\nx"])
def test_listen_takes_only_an_address(setup, nut, address):
    before, result = files(nut), setup("--listen", address)
    assert (result.code, "give an IP address" in result.text, files(nut)) == (1, True, before)


@pytest.mark.parametrize("user", ["nutbridge-secondary", "monuser"])
def test_its_users_can_only_log_in(nut, simulate, user):
    ups = simulate("megatec")
    password = room.serve(nut, ups, "megatec", "--serve-nas", "synology")
    with room.session(nut, user, "secret" if user == "monuser" else password) as ask:
        assert ask("LOGIN ups") == "OK"
        for request in (
            *("FSD ups", "PRIMARY ups", "MASTER ups", "INSTCMD ups shutdown.return"),
            "SET VAR ups ups.delay.shutdown 60",
        ):
            assert ask(request) == "ERR ACCESS-DENIED"
    assert (nut.variables()["ups.status"], ups.unit.taken) == ("OL", [])


def test_known_password_gets_no_more_rights(setup, nut):
    nut.write("upsd.users", "[monuser]\npassword = secret\nupsmon primary\n")
    before, result = files(nut), setup("--serve-nas", "synology")
    assert (result.code, "other rights" in result.text, files(nut)) == (1, True, before)
    setup("--no-serve")
    assert "[monuser]" in (nut.config / "upsd.users").read_text()


def test_synology_needs_the_name_ups(setup, nut):
    edit(nut, "ups.conf", "[ups]", "[rack]")
    assert "named 'ups'" in setup("--name", "rack", "--serve-nas", "synology").text


def test_start_restarts_upsd_for_a_new_address(nut, simulate):
    start(nut, simulate("megatec"), "megatec")
    try:
        result = run(nut, "setup", "--name", "ups", "--listen", room.SERVED_ON, "--yes", "--start")
        assert listening.bound(nut.port) == {"127.0.0.1", room.SERVED_ON}, result.text
        assert "Removed" in run(nut, "setup", "--remove", "--yes").text
    finally:
        nut.run(programs.find("upsd"), "-c", "stop")
    wait_for(lambda: not listening.bound(nut.port), "upsd to stop")


def test_systems_upsd_waits_for_the_network_only_if_it_must(setup, nut, monkeypatch):
    setup()
    layout = paths.system_layout()._replace(config=nut.config)
    monkeypatch.setattr(paths, "system_layout", lambda: layout)
    monkeypatch.setattr(installation, "DROP_IN_FOLDER", nut.flags)
    for address, waits in ((NOT_UP, True), ("0.0.0.0", False)):
        serving = Serving(Standalone(Installation()), "ups")
        serving.open([address], [])
        for change in serving.drop_in():
            change.apply()
        assert bool(list(nut.flags.glob("nut-server.service.d/*.conf"))) == waits
