import grp
import os
import shutil
from pathlib import Path

import pytest

from nutbridge.admin import installation, programs
from nutbridge.admin.installation import Installation
from nutbridge.admin.setup.plan import Standalone, Wishes
from nutbridge.driver.detect import Unit
from nutbridge.nut import paths
from nutbridge.nut.paths import default_user
from tests.real import NUTBRIDGE

FILES = {"ups.conf", "nut.conf", "upsd.conf", "upsd.users", "upsmon.conf"}
EXISTING = {
    "ups.conf": b"# B\xfcro\r\n[ups]\r\n  driver = dummy-ups\r\n  port = x.dev",
    "nut.conf": b"# which mode\nMODE=none # for now\n",
    "upsd.conf": b"LISTEN 0.0.0.0 4000\n",
    "upsd.users": b"[nutbridge]\n  password = hunter2\n",
    "upsmon.conf": b'SHUTDOWNCMD "touch /tmp/mine"\nMONITOR far@away 1 u hunter2 secondary\n',
}


def contents(nut):
    return {path.name: path.read_bytes() for path in nut.config.iterdir()}


@pytest.fixture
def setup(nut, simulate, monkeypatch):
    port = simulate("sentry", address=0).port.name
    monkeypatch.setenv("NUT_CONFPATH", str(nut.config))
    return lambda *flags: nut.run(NUTBRIDGE, "setup", port, "--address", "0", *flags)


def test_empty_folder_then_nothing_the_second_time(nut, setup):
    result = setup("--yes")
    assert result.returncode == 0, result.stderr
    assert "nutbridge doctor" in result.stdout.splitlines()[-2]
    first = contents(nut)
    assert set(first) == FILES
    for path in nut.config.iterdir():
        assert path.stat().st_mode & 0o777 == 0o640
        assert os.geteuid() or (path.owner(), path.group()) == (
            "root",
            grp.getgrnam(default_user())[0],
        )
    (entry,) = Installation().monitored()
    assert (str(entry.target), entry.role, len(entry.password)) == ("ups@127.0.0.1", "primary", 32)
    assert entry.password == Installation().primary_password(entry.user)
    assert entry.password not in result.stdout
    assert Installation().driver_path().resolve() == NUTBRIDGE
    assert "Nothing to change" in setup("--yes").stdout
    assert contents(nut) == first


def test_what_is_there_is_kept_and_backed_up(nut, setup):
    existing = EXISTING | {
        "ups.conf": f"driverpath = {nut.drivers}\n".encode() + EXISTING["ups.conf"]
    }
    for name, data in existing.items():
        (nut.config / name).write_bytes(data)
    result = setup("--yes")
    assert "hunter2" not in result.stdout
    assert "MINSUPPLIES" in result.stdout.split("Note:")[-1]
    after = contents(nut)
    assert after["nut.conf"] == b"# which mode\nMODE=standalone # for now\n"
    assert after["upsd.conf"] == existing["upsd.conf"]
    for name in ("ups.conf", "upsd.users", "upsmon.conf"):
        assert after[name].startswith(existing[name])
        assert [data for file, data in after.items() if file.startswith(f"{name}.")] == [
            existing[name]
        ]
    (entry,) = Installation().monitored("ups2")
    assert (str(entry.target), entry.user) == ("ups2@127.0.0.1:4000", "nutbridge1")
    assert after["upsmon.conf"].count(b"SHUTDOWNCMD") == 1
    assert (nut.drivers / "nutbridge").resolve() == NUTBRIDGE


def test_debians_own_files_are_a_fine_start(nut, setup, root):
    for name in FILES:
        shutil.copy(Path("/etc/nut") / name, nut.config)
    assert setup("--yes", "--name", "rack").returncode == 0
    assert Installation().value("nut.conf", "MODE") in ("standalone", "netserver")
    assert len(Installation().monitored("rack")) == 1


@pytest.mark.parametrize(("flags", "code"), [(["--dry-run"], 0), ([], 1)])
def test_nothing_is_written_without_consent(nut, setup, flags, code):
    result = setup(*flags)
    assert (result.returncode, contents(nut)) == (code, {})
    assert "+    protocol = sentry" in result.stdout


def test_text_from_the_user_stays_text(nut, setup):
    command = 'touch "/tmp/a # b\\c"'
    assert setup("--yes", "--shutdown-command", command).returncode == 0
    assert Installation().value("upsmon.conf", "SHUTDOWNCMD") == command


@pytest.mark.parametrize(
    ("flags", "message"),
    [(["--name", "a]\n[b"], "unused name"), (["--shutdown-command", "a\nb"], "cannot store")],
)
def test_bad_wishes_change_nothing(nut, setup, flags, message):
    result = setup("--yes", *flags)
    assert (result.returncode, message in result.stderr, contents(nut)) == (1, True, {})


def test_port_of_another_driver_is_left_alone(nut):
    nut.write("ups.conf", "[old]\ndriver = nutdrv_qx\nport = /dev/ttyNONE\n")
    assert "driver = nutbridge" in nut.run(NUTBRIDGE, "setup", "/dev/ttyNONE", "--yes").stderr


def test_several_units_need_a_choice(nut, simulate):
    port = simulate("sentry", addresses=[0, 4]).port.name
    assert "addresses 0, 4; give --address" in nut.run(NUTBRIDGE, "setup", port, "--yes").stderr


def test_pip_install_on_the_systems_nut_gets_a_link_and_drop_ins(nut, monkeypatch):
    layout = paths.system_layout()._replace(config=nut.config, drivers=nut.drivers)
    monkeypatch.setattr(paths, "system_layout", lambda: layout)
    monkeypatch.setattr(programs, "driver_folder", lambda: nut.drivers)
    monkeypatch.setattr(installation, "DROP_IN_FOLDER", nut.flags)
    monkeypatch.setattr(installation, "PACKAGED_GENERATOR", nut.flags / "absent")
    monkeypatch.delenv("NUT_CONFPATH", raising=False)
    plan = Standalone(Installation())
    name = plan.add_section(None, "socket://127.0.0.1:1", Unit("megatec", None, None))
    for change in plan.changes(name, Wishes()):
        change.apply()
    assert (nut.drivers / "nutbridge").readlink() == NUTBRIDGE
    drop_ins = {path.name for path in (nut.flags / "nut-driver@ups.service.d").iterdir()}
    assert drop_ins == {"nutbridge.conf", "nutbridge-network.conf"}
    assert Standalone(Installation()).changes(name, Wishes()) == []
