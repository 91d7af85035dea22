"""docs/recipes.md, as it is written."""

import re
import time

from nutbridge.admin import programs, upsd
from nutbridge.admin.sandbox import wait_for
from tests import room
from tests.doctoring import doctor
from tests.real import TOP, configure, example


def blocks(heading):
    section = (TOP / "docs/recipes.md").read_text().split(f"## {heading}")[1].split("\n## ")[0]
    return re.findall(r"(?s)```\w*\n(.*?)```", section)


def append(nut, file, text):
    with (nut.config / file).open("a") as opened:
        opened.write(text)


def script(path, text):
    path.write_text(text)
    path.chmod(0o755)


def test_mail_on_an_outage(nut, other, simulate):
    room.join(other, nut, room.serve(nut, ups := simulate("megatec"), "megatec"))
    notify, lines = blocks("Mail")
    script(other.drivers / "notify", notify)
    script(other.drivers / "mail", f'#!/bin/sh\necho "$2: $(cat)" >{other.flags}/mail\n')
    append(other, "upsmon.conf", lines.replace("/etc/nut", str(other.drivers)))
    ups.control("mains off")
    room.start_upsmon(other)
    mail = other.flags / "mail"
    text = wait_for(lambda: mail.exists() and mail.read_text(), "the mail")
    assert re.search(r"ONBATT on ups@.*: UPS .* on battery", text)


def test_qnap_halts_and_is_counted(nut, other, simulate):
    room.serve(nut, ups := simulate("megatec"), "megatec")
    section, user = blocks("A QNAP")
    append(nut, "ups.conf", section.replace("127.0.0.1", f"127.0.0.1:{nut.port}"))
    append(nut, "upsd.users", user)
    nut.start("qnapups", programs.find("dummy-ups"), "-a", "qnapups", "-F")
    wait_for((nut.state / "dummy-ups-qnapups").exists, "the repeater")
    assert (
        nut.run(programs.find("upsd"), "-c", "reload", "-P", str(nut.processes[1].pid)).returncode
        == 0
    )
    nut.wait_for_status("OL", name="qnapups")
    halted = other.flags / "halted"
    other.start_upsmon_with(
        "qnap",
        f"MONITOR qnapups@{room.SERVED_ON}:{nut.port} 1 admin 123456 slave\n"
        f'SHUTDOWNCMD "touch {halted}"\nPOLLFREQ 1\nPOLLFREQALERT 1\nFINALDELAY 0\nHOSTSYNC 99\n',
    )
    wait_for(lambda: nut.ask(upsd.clients, "qnapups"), "its login")
    room.run(nut, "hosts", "add", "--logged-in", "--halts-in", "5", "--yes")
    assert ("1 of 1 host" in doctor(nut).text, doctor(nut).problems) == (True, [])
    ups.control("charge 15")
    ups.control("mains off")
    wait_for(halted.exists, "the primary's signal to reach it")
    nut.processes[3].terminate()
    wait_for(lambda: not nut.variables("qnapups"), "the repeater to stop")
    assert "the repeater [qnapups] has no data" in doctor(nut).text


def test_one_secondary_halts_earlier_but_not_in_a_short_outage(nut, other, simulate):
    ups = simulate("megatec")
    room.join(other, nut, room.serve(nut, ups, "megatec"), "--poweroff-wait", "1800")
    command, pid = other.drivers / "upssched-command", other.flags / "pid"
    changes = {"/sbin/upsmon -c fsd": f'{programs.find("upsmon")} -c fsd -P "$(cat {pid})"'}
    script(command, example("upssched/upssched-command", changes))
    changes = {"/etc/nut/upssched-command": command, "/run/nut": other.flags, " 300": " 7"}
    other.write("upssched.conf", example("upssched/upssched.conf", changes), "nobody")
    append(other, "upsmon.conf", example("upssched/upsmon.conf", {}) + "POLLFREQ 1\n")
    pid.write_text(str(room.start_upsmon(other).pid))
    wait_for(lambda: "Logged into" in other.log("upsmon"), "its login")
    assert doctor(other).problems == []
    ups.control("mains off")
    wait_for(lambda: "on battery" in other.log("upsmon"), "the outage")
    ups.control("mains on")
    time.sleep(9)
    assert not (other.flags / "halted").exists()
    ups.control("mains off")
    wait_for((other.flags / "halted").exists, "the timer")
    assert (nut.variables()["ups.status"], (nut.flags / "halted").exists()) == ("OB", False)


def test_sensors_and_a_runtime_are_there_from_the_start_and_in_an_outage(nut, simulate):
    (lines,) = blocks("Watts")
    configure(nut, ups := simulate("megatec"), "megatec")
    append(nut, "ups.conf", lines)
    nut.start_driver()
    nut.start_upsd()
    for control, word in (("mains on", "OL"), ("mains off", "OB")):
        ups.control(control)
        nut.wait_for_status(word)
        assert float(wait_for(lambda: nut.variables().get("battery.runtime"), "a runtime")) > 720
        variables = nut.variables()
        assert (variables["ups.realpower"], variables["ups.test.result"]) == (
            "210",
            "No test initiated",
        )
