import json
import subprocess

import pytest

from nutbridge.admin.sandbox import free_port
from nutbridge.cli import status
from tests.real import NUTBRIDGE, serve
from tests.virtual import Rig


def test_summary_json_and_watch(nut, simulate):
    alarms = dict.fromkeys(range(13, 28), 0xF0)
    ups = simulate("hipulse", forced_alarms=alarms)
    serve(nut, ups, "hipulse", **{"override.ups.mfr": 'The "best" #1'})
    text = nut.run(NUTBRIDGE, "status").stdout
    assert text.isascii()
    assert "\x1b" not in text
    for line in (
        "State    on mains, alarm (ALARM OL)",
        "Charge   [####################] 100% (estimate)",
        "Load     [#######.............] 35%",
        "Runtime  10 min 00 s",
        "Output V         230.0    230.0    230.0",
        "         Operator error",
    ):
        assert line in text.splitlines()
    report = json.loads(nut.run(NUTBRIDGE, "status", str(nut.target()), "--json").stdout)
    assert (report["status"], len(report["alarms"])) == (["ALARM", "OL"], len(alarms))
    assert report["variables"]["ups.mfr"] == 'The "best" #1'
    assert "did you mean 'ups'" in nut.run(NUTBRIDGE, "status", "ups1").stderr

    command = [NUTBRIDGE, "status", str(nut.target()), "--json", "--watch"]
    with subprocess.Popen(command, stdout=subprocess.PIPE) as watch:
        try:
            assert "OL" in json.loads(watch.stdout.readline())["status"]
            ups.control("mains off")
            assert any("OB" in json.loads(watch.stdout.readline())["status"] for _ in range(20))
        finally:
            watch.terminate()


@pytest.mark.parametrize(
    ("target", "message"), [("ups@127.0.0.1:{}", "no upsd answers"), ("a b@", "is not UPS[@HOST")]
)
def test_mistakes(nut, target, message):
    result = nut.run(NUTBRIDGE, "status", target.format(free_port()))
    assert (result.returncode, message in result.stderr) == (1, True)


@pytest.mark.parametrize("count", [1, 2, 6])
def test_watch_fits_a_small_screen(count, monkeypatch, capsys):
    monkeypatch.setenv("LINES", "24")
    monkeypatch.setenv("COLUMNS", "80")
    rig = Rig("sentry")
    rig.power.faulty = True
    rig.run(3)
    status._fill_screen({f"ups{n}@localhost": dict(rig.variables) for n in range(count)})
    rows = capsys.readouterr().out.splitlines()
    assert (len(rows) < 24, max(map(len, rows)) <= 80) == (True, True)
    assert sum("ALARM OL" in row for row in rows) == count
    assert sum("Output V" in row for row in rows) == count * (count < 3)
