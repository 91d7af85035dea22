"""The driver's flags, signals and life as a process."""

import grp
import os
import signal
import socket
import subprocess
import sys
from pathlib import Path

import pytest

from nutbridge.admin.sandbox import wait_for
from nutbridge.cli.driving import Flags
from nutbridge.cli.entry import flags_of_a_start
from nutbridge.cli.main import main
from nutbridge.config.settings import OPTIONS
from nutbridge.simulators.ports import PtyPort, TcpPort
from tests.real import NUTBRIDGE, Client, configure, dump, process_status, serve
from tests.virtual import PROTOCOLS

READER = """
import os, select, sys
port = os.open(sys.argv[1], os.O_RDONLY | os.O_NOCTTY)
while select.select([port], [], []):
    os.read(port, 99)
"""


def run(nut, *flags):
    return nut.run(NUTBRIDGE, *flags)


def ask_socket(nut, line, until):
    with Client(nut.state / "nutbridge-ups") as client:
        return client.ask(line, until)


def test_listing_flags(nut):
    assert run(nut, "-V").stdout.startswith("nutbridge 0.")
    assert "simulate" in run(nut, "-h").stdout
    listed = run(nut, "-L").stdout.splitlines()
    assert [line.split()[1] for line in listed] == list(OPTIONS)
    assert 'FLAG nolock "Do not lock the port"' in listed


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("-a nope", "no section [nope]"),
        ("-a ups -r /jail", "chroot is not supported"),
        ("-a ups -x ofdelay=3", "did you mean 'offdelay'"),
        ("-a ups -i never", "pollinterval"),
        ("-a ups -x mapping=none.toml", "cannot read"),
        ("-a ups -k -d 1", "exclude each other"),
        ("-a ups -d 1", "cannot open /dev/ttyNONE"),
        ("-a ups -k -x port=/dev/null", "not a serial port"),
        ("-a ups -x port=/dev/null", "not a serial port"),
        ("-a ups -c reload", "no driver runs"),
        ("-s ups", "port: is missing"),
        ("-s ../x -x port=/dev/null", "cannot name a UPS"),
        (f"-s {'x' * 100} -x port=/dev/null", "over the limit"),
        ("-D", "give either -a NAME"),
        ("scna", "did you mean 'scan'"),
        ("simulate megatec --at 1 explode", "no such control"),
        ("history", "cannot open"),
    ],
)
def test_mistakes_end_with_a_message(nut, flags, message):
    nut.configure({"ups": {"port": "/dev/ttyNONE", "protocol": "megatec"}})
    result = run(nut, *flags.split())
    assert result.returncode != 0
    assert message in result.stderr
    assert "Traceback" not in result.stderr
    assert not list(nut.state.iterdir())


def test_dump_without_ups_conf_finds_the_protocol(nut, simulate):
    port = simulate("voltronic-qs").port.name
    variables = dump(nut, NUTBRIDGE, "-s", "x", "-x", f"port={port}", "-i", "0.3", "-d", "2")
    assert list(variables) == sorted(variables)
    assert (variables["ups.status"], variables["driver.parameter.pollinterval"]) == ("OL", "0.3")


@pytest.mark.parametrize(
    ("flags", "pid_file", "stop"),
    [("-F", False, signal.SIGTERM), ("-FF", True, signal.SIGQUIT), ("-DD", False, signal.SIGINT)],
)
def test_foreground(nut, simulate, flags, pid_file, stop):
    configure(nut, simulate("sentry"), "sentry")
    driver = nut.start("ups", NUTBRIDGE, "-a", "ups", flags)
    wait_for(lambda: "serves" in nut.log("ups"), "the driver")
    assert ask_socket(nut, "GETPID", "PID")[-1] == f"PID {driver.pid}"
    assert (nut.state / "nutbridge-ups.pid").exists() == pid_file
    assert process_status(driver.pid)["Threads"] == ["2"]
    assert (r"> \xc0" in nut.log("ups")) == (flags == "-DD")
    driver.send_signal(stop)
    assert driver.wait(10) == 0
    assert not list(nut.state.iterdir())


def test_background_replaces_an_earlier_instance_even_a_hung_one(nut, simulate):
    configure(nut, simulate("sentry"), "sentry")
    first = nut.start_driver()
    second = nut.start("second", NUTBRIDGE, "-a", "ups", "-F", "-q")
    assert first.wait(20) == 0
    wait_for((nut.state / "nutbridge-ups").exists, "the second driver")
    assert nut.log("second") == ""
    second.send_signal(signal.SIGSTOP)
    try:
        assert run(nut, "-a", "ups", "-D", "-B").returncode == 0
        assert second.wait(1) == -signal.SIGKILL
        pid = int((nut.state / "nutbridge-ups.pid").read_text())
        assert os.getsid(pid) == pid
    finally:
        assert run(nut, "-a", "ups", "-c", "exit").returncode == 0
    wait_for(lambda: not list(nut.state.iterdir()), "the driver to leave")
    assert run(nut, "-a", "ups", "-c", "reload-or-error").returncode == 255


@pytest.mark.parametrize("protocol", PROTOCOLS)
def test_kill_9_and_upsd_restart(nut, simulate, protocol):
    ups = simulate(protocol)
    configure(nut, ups, protocol)
    driver, server = nut.start_driver(), nut.start_upsd()
    nut.wait_for_status("OL")
    driver.kill()
    driver.wait()
    bystander = nut.start("bystander", "sleep", "60")
    (nut.state / "nutbridge-ups.pid").write_text(f"{bystander.pid}\n")
    ups.control("mains off")
    nut.start_driver()
    server.terminate()
    server.wait()
    nut.start_upsd()
    assert "FSD" not in nut.wait_for_status("OB")["ups.status"]
    assert (bystander.poll(), ups.unit.taken) == (None, [])


def test_reload(nut, simulate):
    ups = simulate("megatec")
    driver = serve(nut, ups, "megatec")
    configure(nut, ups, "megatec", offdelay=120)
    assert run(nut, "-a", "ups", "-c", "reload").returncode == 0
    wait_for(lambda: nut.variables().get("ups.delay.shutdown") == "120", "the new delay")

    configure(nut, ups, "megatec", ofdelay=60)
    result = run(nut, "-a", "ups", "-c", "reload-or-error")
    assert (result.returncode, "did you mean 'offdelay'" in result.stderr) == (0, True)
    assert run(nut, "-a", "ups", "-c", "reload-or-exit").returncode == 0
    wait_for(lambda: nut.log("ups").count("the old settings stay") == 2, "both reloads")
    assert nut.variables()["ups.delay.shutdown"] == "120"

    configure(nut, ups, "megatec", baud=1200)
    assert run(nut, "-a", "ups", "-c", "reload-or-error").returncode == 2
    assert run(nut, "-c", "reload-or-exit", "-P", str(driver.pid)).returncode == 0
    assert driver.wait(10) == 128 + signal.SIGUSR1


def test_systemd_notifications(nut, simulate):
    configure(nut, simulate("sentry"), "sentry")
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as systemd:
        name = f"{nut.folder}/notify"
        systemd.bind(f"\0{name}")
        systemd.settimeout(20)
        environment = {"NOTIFY_SOCKET": f"@{name}", "WATCHDOG_USEC": "1000000"}
        driver = nut.start("ups", NUTBRIDGE, "-FF", "-a", "ups", **environment)

        def next_change():
            return next(m for m in iter(lambda: systemd.recv(99), None) if m != b"WATCHDOG=1")

        assert next_change() == b"READY=1\nMAINPID=%d" % driver.pid
        assert systemd.recv(99) == b"WATCHDOG=1"
        driver.send_signal(signal.SIGHUP)
        assert next_change().startswith(b"RELOADING=1\nMONOTONIC_USEC=")
        assert next_change() == b"READY=1"
        driver.terminate()
        assert next_change() == b"STOPPING=1"


def test_user_and_group(nut, simulate, root):
    configure(nut, simulate("sentry"), "sentry", user="nobody")
    driver = nut.start("ups", NUTBRIDGE, "-a", "ups", "-F", "-u", "root", "-g", "daemon")
    wait_for(lambda: "serves" in nut.log("ups"), "the driver")
    assert process_status(driver.pid)["Uid"][0] == "0"
    assert grp.getgrgid((nut.state / "nutbridge-ups").stat().st_gid).gr_name == "daemon"
    driver.terminate()
    driver.wait()
    result = run(nut, "-a", "ups")
    assert (result.returncode, "no permission to open" in result.stderr) == (1, True)


def test_detached_driver_logs_to_syslog(nut, simulate, root):
    configure(nut, simulate("sentry"), "sentry")
    devices = nut.folder / "dev"
    (devices / "pts").mkdir(parents=True)
    (devices / "null").touch()
    script = (
        f"mount --bind /dev/pts {devices}/pts && mount --bind /dev/null {devices}/null && "
        f'mount --rbind {devices} /dev && exec "$0" -a ups'
    )
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as syslogd:
        syslogd.bind(str(devices / "log"))
        (devices / "log").chmod(0o666)
        syslogd.settimeout(20)
        try:
            assert nut.run("unshare", "--mount", "sh", "-c", script, NUTBRIDGE).returncode == 0
            message = syslogd.recv(999)
        finally:
            run(nut, "-a", "ups", "-c", "exit")
    assert message.startswith(b"<30>")
    assert b"serves [ups]" in message


def test_kill_power_on_read_only_disks_with_a_silent_ups(nut, simulate, root):
    ups = simulate("megatec")
    ups.wire.faults.rates["lose"] = 1
    ups.power.schedule_cut(500, None)
    configure(nut, ups, "megatec", trace="trace.txt")
    script = (
        f"mount --bind -o ro {nut.folder} {nut.folder} && mount -o remount,bind,ro / && "
        f'! touch {nut.state}/x && exec "$0" -a ups -k'
    )
    result = nut.run("unshare", "--mount", "sh", "-c", script, NUTBRIDGE)
    assert result.returncode == 0, result.stderr
    assert "status query failed" in result.stderr
    assert ups.unit.taken == ["C", "S.5R0003"]


@pytest.mark.parametrize(("running", "cut"), [(True, "S02R0005"), (False, "S.5R0005")])
def test_kill_power_gets_past_a_typo(nut, simulate, running, cut):
    ups = simulate("megatec")
    configure(nut, ups, "megatec", offdelay=120, ondelay=300)
    if running:
        nut.start_driver()
    configure(nut, ups, "megatec", ofdelay=60, ondelay=300)
    result = run(nut, "-a", "ups", "-k")
    assert (result.returncode, ups.unit.taken) == (0, ["C", cut])
    assert ("did you mean 'offdelay'" in result.stderr) != running


@pytest.mark.parametrize("protocol", ["megatec", "sentry"])
def test_kill_power_with_another_reader_on_the_port(nut, simulate, protocol):
    ups = simulate(protocol)
    configure(nut, ups, protocol, sdcommands="shutdown.return")
    nut.start("reader", sys.executable, "-c", READER, ups.port.name)
    for _ in range(2):
        ups.power.cancel_cut()
        result = run(nut, "-a", "ups", "-k")
        assert (result.returncode, ups.power.cut_at is not None) == (0, True), result.stderr
        assert "closed it" not in result.stderr


@pytest.mark.parametrize("kind", ["adapter", "server"])
def test_kill_power_waits_for_a_late_port(nut, simulate, kind):
    ups = simulate("megatec", TcpPort() if kind == "server" else PtyPort(nut.folder / "port"))
    configure(nut, ups, "megatec")
    ups.control("unplug")
    ups.control("plug", after=3)
    assert run(nut, "-a", "ups", "-k").returncode == 0
    assert ups.unit.taken == ["C", "S.5R0003"]


def test_stop_in_the_middle_of_the_keystrokes_leaves_the_menu(nut, simulate):
    ups = simulate("sentry", firmware=10150)
    configure(nut, ups, "sentry")
    driver = nut.start_driver()
    with Client(nut.state / "nutbridge-ups") as client:
        client.send("INSTCMD shutdown.stayoff")
        wait_for(lambda: ups.unit.in_menu, "the first key")
    driver.terminate()
    assert (driver.wait(), ups.unit.taken[-1], ups.power.cut_at) == (0, "key 8", None)


def test_restarted_driver_still_announces_the_cut_that_it_ordered(nut, simulate):
    ups = simulate("megatec")
    driver = serve(nut, ups, "megatec")
    ask_socket(nut, "INSTCMD shutdown.return 300 TRACKING 1", "TRACKING")
    driver.terminate()
    assert driver.wait() == 0
    assert "the UPS may still cut its output" in nut.log("ups")
    nut.start_driver()
    wait_for(lambda: nut.variables().get("ups.delay.shutdown") == "300", "the new driver")
    assert 'SETINFO ups.status "FSD OL"' in ask_socket(nut, "DUMPALL", "DUMPDONE")


def test_driver_that_is_killed_leaves_its_cut_to_the_next_unless_k_replaces_it(nut, simulate):
    ups = simulate("megatec")
    driver = serve(nut, ups, "megatec")
    ups.power.announce = lambda event: event.startswith("received S") and driver.kill()
    with Client(nut.state / "nutbridge-ups") as client:
        client.send("INSTCMD shutdown.stayoff 300")
        driver.wait()
    assert 'stage = "to cancel"' in (nut.state / "nutbridge-ups.cut").read_text()
    ups.power.announce = lambda event: None
    assert (run(nut, "-a", "ups", "-k").returncode, ups.power.restart_after) == (0, 180)
    assert not (nut.state / "nutbridge-ups.cut").exists()


def test_kill_power_gets_past_a_hung_instance(nut, simulate):
    ups = simulate("megatec")
    configure(nut, ups, "megatec")
    nut.start_driver().send_signal(signal.SIGSTOP)
    assert run(nut, "-a", "ups", "-k").returncode == 0
    assert ups.unit.taken == ["C", "S.5R0003"]


@pytest.mark.parametrize(
    ("protocol", "traits", "message"),
    [("sentry", {"kva": 60}, "sdcommands = shutdown.stayoff"), ("hipulse", {}, "POWEROFF_WAIT")],
)
def test_kill_power_explains_why_it_sends_nothing(nut, simulate, protocol, traits, message):
    ups = simulate(protocol, **traits)
    configure(nut, ups, protocol)
    direct = run(nut, "-a", "ups", "-k")
    driver = nut.start_driver()
    for result in (direct, run(nut, "-a", "ups", "-k")):
        assert (result.returncode, message in result.stderr) == (1, True)
    assert (ups.unit.taken, driver.poll()) == ([], None)


def test_process_exits_when_the_line_thread_dies(nut, simulate):
    configure(nut, simulate("sentry"), "sentry")
    sabotage = (
        "from nutbridge.cli.main import main; from nutbridge.driver.loop import Driver; "
        "Driver.step = None; main(['-a', 'ups', '-F'])"
    )
    result = nut.run(sys.executable, "-c", sabotage)
    assert (result.returncode, "internal error" in result.stderr) == (1, True)


def test_driver_imports_none_of_the_toolbox(nut, simulate):
    configure(nut, simulate("megatec"), "megatec")
    result = nut.run(sys.executable, "-v", NUTBRIDGE, "-a", "ups", "-d", "1")
    imported = {
        line.split("'")[1] for line in result.stderr.splitlines() if line.startswith("import '")
    }
    assert "nutbridge.protocols.megatec.device" in imported
    unwanted = {"nutbridge.admin", "nutbridge.simulators", "nutbridge.protocols.sentry.device"}
    assert not imported & (unwanted | {"usb", "nut2", "asyncio", "json", "subprocess"})


def test_driver_that_nut_starts_does_without_click(nut, simulate):
    configure(nut, simulate("megatec"), "megatec")
    nut.start("ups", sys.executable, "-v", NUTBRIDGE, "-FF", "-a", "ups")
    wait_for(lambda: "serves [ups]" in nut.log("ups"), "the driver", 60)
    assert "import 'click'" not in nut.log("ups")


@pytest.mark.parametrize("words", ["-a ups", "-FF -aups", "-DD -B -a -k -u nut", "-a x -F -a y"])
def test_short_way_reads_the_flags_as_click_does(words):
    with main.make_context("nutbridge", words.split()) as context:
        assert flags_of_a_start(words.split()) == Flags(**context.params)


@pytest.mark.parametrize("words", ["", "-a", "-F", "-a ups -k", "-a ups doctor", "-a ups --help"])
def test_short_way_leaves_the_rest_to_click(words):
    assert flags_of_a_start(words.split()) is None


@pytest.mark.parametrize("protocol", [*PROTOCOLS, "voltronic", "voltronic-qs-hex", "bestups"])
def test_demo_tells_the_whole_story(nut, protocol):
    result = nut.run(NUTBRIDGE, "demo", "--protocol", protocol)
    assert result.returncode == 0, result.stderr
    cut = {"sentry": "b0 06 00 00 b6", "hipulse": "cuts no power"}.get(protocol, "S.5R0003")
    story = result.stdout
    for event in ("upsd   OL", "upsd   OB", "OB LB", "shutdown command", cut, "upsd   OL"):
        story = story[story.index(event) :]
    assert all(part[0].isdigit() for part in result.stdout.split("(battery ")[1:])


def test_demo_cleans_up_after_ctrl_c():
    with subprocess.Popen([NUTBRIDGE, "demo"], stdout=subprocess.PIPE, text=True) as demo:
        folder = Path(demo.stdout.readline().split("NUT in ")[1].split(". ")[0])
        assert any("mains off" in line for line in demo.stdout)
        children = Path(f"/proc/{demo.pid}/task/{demo.pid}/children").read_text().split()
        demo.send_signal(signal.SIGINT)
        assert demo.wait(30) == 1
    assert len(children) == 3
    assert not [pid for pid in children if os.path.exists(f"/proc/{pid}")]
    assert not folder.exists()
