"""The driver among Debian's own upsdrvctl, upsd, upsmon, clients and drivers."""

import os
import pwd
import random
import re
import time

import pytest

from nutbridge.admin import programs
from nutbridge.admin.sandbox import wait_for
from nutbridge.nut.paths import default_user
from tests.real import NUTBRIDGE, as_admin, configure, dump, process_status, serve
from tests.virtual import PROTOCOLS

RETURN = {
    "megatec": ["C", "S01R0003"],
    "voltronic-qs": ["C", "S01R0003"],
    "sentry": ["b0 01 3c 00 ed"] * 2 + ["b0 02 03 00 b5"] * 2 + ["b0 06 00 00 b6"] * 2,
}
BATTERY_TEST = {
    "megatec": "test.battery.start.quick",
    "voltronic-qs": "test.battery.start.quick",
    "sentry": "test.battery.start",
}


@pytest.mark.parametrize("protocol", RETURN)
def test_upsdrvctl_and_the_clients(nut, simulate, protocol):
    ups = simulate(protocol)
    configure(nut, ups, protocol)
    upsdrvctl, pid_file = programs.find("upsdrvctl"), nut.state / "nutbridge-ups.pid"
    try:
        assert nut.run(upsdrvctl, "start").returncode == 0
        user = pwd.getpwnam(default_user()).pw_uid if os.geteuid() == 0 else os.geteuid()
        assert process_status(int(pid_file.read_text()))["Uid"] == [str(user)] * 4
        assert pid_file.stat().st_mode & 0o777 == 0o644
        nut.start_upsd()
        nut.wait_for_status("OL")
        target = str(nut.target())
        assert dump(nut, programs.find("upsc"), target)["ups.load"] == "35"
        assert "shutdown.return" in nut.run(programs.find("upscmd"), "-l", target).stdout
        assert "RANGE" in nut.run(programs.find("upsrw"), target).stdout

        assert "SUCCESS" in as_admin(nut, "upsrw", "-s", "ups.delay.shutdown=60", target).stderr
        assert nut.variables()["ups.delay.shutdown"] == "60"
        assert nut.run(upsdrvctl, "shutdown").returncode == 0  # through the running driver
        assert ups.unit.taken == RETURN[protocol]
        nut.wait_for_status("FSD")
        assert "SUCCESS" in as_admin(nut, "upscmd", target, "shutdown.stop").stderr
        assert ups.power.cut_at is None
    finally:
        stopped = nut.run(upsdrvctl, "stop")
    assert stopped.returncode == 0
    wait_for(lambda: not list(nut.state.glob("nutbridge-*")), "the socket and pid file to go")


def test_refusal_is_tracked_as_failed(nut, simulate):
    serve(nut, simulate("megatec", refuse_commands=True), "megatec")
    assert "ERR FAILED" in as_admin(nut, "upscmd", str(nut.target()), "load.off").stderr


@pytest.mark.parametrize("protocol", PROTOCOLS)
def test_upsmon_halts_on_low_battery_and_not_before_even_after_a_battery_test(
    nut, simulate, protocol
):
    ups = simulate(protocol)
    driver = serve(nut, ups, protocol, offdelay=60)
    halted = nut.start_upsmon()
    if protocol in BATTERY_TEST:
        as_admin(nut, "upscmd", str(nut.target()), BATTERY_TEST[protocol])
    else:
        ups.power.start_test(10)
    assert ups.power.testing
    time.sleep(2.5)  # upsmon polls twice during the test
    ups.power.stop_test()
    ups.control("mains off")
    wait_for(lambda: "on battery" in nut.log("upsmon"), "upsmon to see the outage")
    time.sleep(2)
    assert not halted.exists()
    ups.control("charge 19")
    wait_for(halted.exists, "SHUTDOWNCMD")
    assert (nut.flags / "killpower").exists()

    driver.terminate()
    assert driver.wait() == 0
    ups.unit.taken.clear()
    result = nut.run(programs.find("upsdrvctl"), "shutdown")
    assert ups.unit.taken == RETURN.get(protocol, [])
    assert (result.returncode == 0) == (protocol in RETURN)


def test_upsmon_halts_neither_on_a_runtime_of_0_nor_on_a_restart_with_no_load(nut, simulate):
    ups = simulate("voltronic", zero_runtime_on_mains=True, figures_lag=2)
    ups.control("load 0")
    driver = serve(nut, ups, "voltronic", halt_below_runtime=180)
    halted = nut.start_upsmon()
    wait_for(lambda: "battery.voltage.nominal" in nut.variables(), "the ratings")
    ups.control("mains off")
    wait_for(lambda: "on battery" in nut.log("upsmon"), "upsmon to see the outage")
    time.sleep(5)  # for the record to have a curve
    driver.terminate()
    driver.wait()
    driver = nut.start_driver()
    wait_for(lambda: "battery.runtime" in nut.variables(), "the new driver")
    time.sleep(3)
    assert (driver.poll(), nut.variables()["ups.status"], halted.exists()) == (None, "OB", False)


@pytest.mark.parametrize(
    ("protocol", "control", "status"),
    [
        ("sentry", "rectifier off", "ALARM OB LB DISCHRG"),
        ("sentry", "brownout on", "ALARM OB LB DISCHRG"),
        ("sentry", "bypass manual", "OL BYPASS"),
        ("megatec", "test on", "OL DISCHRG"),
        ("hipulse", "test on", "OL DISCHRG"),
    ],
)
def test_upsmon_halts_only_if_the_load_is_on_the_low_battery(
    nut, simulate, protocol, control, status
):
    traits = {"megatec": {"standby": True}, "hipulse": {"forced_switches": {}}}.get(protocol, {})
    ups = simulate(protocol, **traits)
    serve(nut, ups, protocol)
    halted = nut.start_upsmon()
    traits.get("forced_switches", {})[6] = 0xE2  # joint supply
    ups.control(control)
    ups.control("charge 15")
    nut.wait_for_status(*status.split())
    if "OB" in status:
        wait_for(halted.exists, "SHUTDOWNCMD")
    else:
        time.sleep(3)
        assert (halted.exists(), nut.variables()["ups.status"]) == (False, status)


@pytest.mark.parametrize(
    ("protocol", "option", "limit"),
    [
        ("hipulse", "halt_after", 4),
        ("hunnox", "halt_below_charge", 95),
        ("sentry", "halt_below_runtime", 590),
    ],
)
def test_each_halt_option_halts_the_host(nut, simulate, protocol, option, limit):
    ups = simulate(protocol)
    ups.power.runtime = 100 if protocol == "hunnox" else 630
    serve(nut, ups, protocol, **{option: limit})
    halted = nut.start_upsmon()
    ups.control("speed 10" if protocol == "sentry" else "speed 1")
    ups.control("mains off")
    wait_for(halted.exists, "SHUTDOWNCMD", 60)
    assert (ups.power.low, f"({option})" in nut.log("ups")) == (False, True)
    wait_for((nut.state / "nutbridge-ups.battery").exists, "the record")


def test_killed_driver_goes_on_with_the_time_on_battery(nut, simulate):
    ups = simulate("megatec")
    driver = serve(nut, ups, "megatec", halt_after=3600)
    ups.control("mains off")
    wait_for((nut.state / "nutbridge-ups.battery").exists, "the record")
    driver.kill()
    time.sleep(6)
    configure(nut, ups, "megatec", halt_after=1)
    nut.start_driver()
    seconds = wait_for(lambda: re.search(r"on battery for (\d+) s", nut.log("ups")), "LB")[1]
    assert int(seconds) >= 6


def test_changed_settings_reach_upsmon_as_no_alarm(nut, simulate):
    ups = simulate("sentry", settings_changed=True)
    serve(nut, ups, "sentry")
    nut.start_upsmon()
    wait_for(lambda: "parse_status: [OL]" in nut.log("upsmon"), "upsmon's poll")
    assert nut.variables()["experimental.ups.notice"] == "Stored settings have changed"
    assert "ALARM" not in nut.log("upsmon")


Q1_MEASURED = [
    *("input.voltage", "input.voltage.fault", "output.voltage", "ups.load", "ups.temperature"),
    *("battery.voltage.nominal",),
]
SENTRY_MEASURED = [
    *(f"{side}.L{n}-N.voltage" for side in ("input", "input.bypass", "output") for n in (1, 2, 3)),
    *("input.frequency", "input.bypass.frequency", "output.frequency"),
    *("battery.voltage", "battery.charge", "ups.load", "output.L2.power.percent"),
]


@pytest.mark.parametrize("mains", ["on", "off"])
@pytest.mark.parametrize(
    ("protocol", "stock", "names"),
    [
        ("megatec", "nutdrv_qx", [*Q1_MEASURED, "input.frequency", "input.current.nominal"]),
        ("voltronic-qs", "nutdrv_qx", [*Q1_MEASURED, "output.frequency", "output.current.nominal"]),
        ("sentry", "riello_ser", SENTRY_MEASURED),
        *((each, "nutdrv_qx", Q1_MEASURED[:4]) for each in ("bestups", "hunnox", "megatec/old")),
    ],
)
def test_stock_driver_reads_our_simulator_and_agrees(nut, simulate, protocol, stock, names, mains):
    ups = simulate(protocol)
    ups.unit.wide_battery = False  # which nutdrv_qx cannot read
    ups.power.runtime = ups.power.recharge_time = 1e6
    for control in (f"mains {mains}", "load 47", "charge 60", "speed 1000"):
        ups.control(control)
    time.sleep(0.2)  # the sag settles
    ups.control("speed 0.01")
    port = {"port": ups.port.name}
    hint = {"protocol": protocol} if stock == "nutdrv_qx" else {}
    nut.configure({"ups": port | {"protocol": protocol}, "stock": port | hint | {"driver": stock}})
    ours = dump(nut, NUTBRIDGE, "-a", "ups", "-d", "1")
    theirs = dump(nut, programs.find(stock), "-a", "stock", "-d", "1")
    assert {n: float(ours[n]) for n in names} == {n: float(theirs[n]) for n in names}
    assert ours["ups.status"].split()[0] == theirs["ups.status"].split()[0]
    if stock == "nutdrv_qx":  # it leaves volts per cell as they come
        cells = ups.unit.cells if ups.unit.per_cell else 1
        assert float(ours["battery.voltage"]) == pytest.approx(
            float(theirs["battery.voltage"]) * cells
        )


def test_any_text_from_a_ups_arrives_in_upsd_as_one_value(nut, simulate):
    ups = simulate("megatec")
    configure(nut, ups, "megatec", norating=True)
    nut.start_upsd()
    seeded = random.Random(1)
    noise = ["".join(seeded.choices('"\\#\n=\x00\x7f\xe9 aB', k=36)) for _ in range(3)]
    for text in ['x"\nDATASTALE\nSETINFO ups.id "evil"#\\', *noise]:
        maker, model, firmware = f"[{text[:13]}]", f"[{text[13:21]}]", f"[{text[21:29]}]"
        ups.unit._identity = lambda request, reply=f"#{maker} {model} {firmware}": reply
        driver = nut.start_driver()
        wait_for(lambda: "ups.mfr" in nut.variables(), "the names, which follow the status")
        variables = nut.variables()
        printable = [
            "".join(c if " " <= c <= "~" else "?" for c in each) for each in (maker, model)
        ]
        assert [variables["ups.mfr"], variables["ups.model"]] == printable
        assert "ups.id" not in variables
        driver.terminate()
        driver.wait()
        wait_for(lambda: not nut.variables(), "upsd to notice")
