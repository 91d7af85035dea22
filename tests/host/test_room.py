"""Two guests on one UPS, joined by a unix socket alone: from the manual to an outage and back."""

import re
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager

from nutbridge.admin.sandbox import wait_for
from tests.host.guest import Machine, patch_cable
from tests.real import TOP, simulation

ADDRESSES = {"cable": "192.0.2.1", "other": "192.0.2.2"}
SLOW_SECONDS = 70
SLOW_SERVICE = f"""[Service]
RemainAfterExit=yes
ExecStart=/bin/true
ExecStop=/bin/sleep {SLOW_SECONDS}
[Install]
WantedBy=multi-user.target
"""


class Room:
    def __init__(self, suites, folder, payload, ups):
        self._ups, self._machines = ups, []
        self._sockets = [folder / f"{name}.net" for name in ADDRESSES]
        for number, (name, suite) in enumerate(zip(ADDRESSES, suites, strict=True)):
            (folder / name).mkdir()
            network = patch_cable(self._sockets[number], self._sockets[1 - number], number + 1)
            self._machines.append(Machine(suite, folder / name, payload, network))

    @contextmanager
    def booted(self):
        for path in self._sockets:
            path.unlink(missing_ok=True)
        cable, other = self._machines
        with ExitStack() as stack:
            yield side_by_side(stack.enter_context, [cable.boot(self._ups), other.boot()])


def side_by_side(function, *columns):
    with ThreadPoolExecutor() as pool:
        return list(pool.map(function, *columns))


def install(guest, name):
    guest.write("/etc/hostname", name)
    guest.write(
        "/etc/hosts",
        "\n".join(["127.0.0.1 localhost", *(f"{a} {n}" for n, a in ADDRESSES.items())]),
    )
    guest.write(
        "/etc/systemd/network/room.network",
        f"[Match]\nType=ether\n[Network]\nAddress={ADDRESSES[name]}/24",
    )
    guest.run(f"echo {name} >/proc/sys/kernel/hostname; systemctl enable --now systemd-networkd")
    guest.run("apt-get install -y /mnt/dist/nutbridge_*_all.deb")


def set_up(cable, other, serve_flags="", join_flags=""):
    """By the three commands that the manual begins with."""
    side_by_side(install, (cable, other), ADDRESSES)
    other.write("/etc/systemd/system/slow.service", SLOW_SERVICE)
    other.run("systemctl enable --now slow")
    page = (TOP / "docs/several-hosts.md").read_text()
    serve, join, add = re.findall(r"(?m)^\w+\$ ([^#\n]*)", page)[:3]
    text = cable.run(f"yes | {serve} {serve_flags}")
    password = re.search(r"the password (\w+)", text)[1]
    text = other.run(f"{{ echo {password}; yes; }} | {join} {join_flags}")
    assert "OK: this host will shut down" in text, text
    cable.run(f"yes | {add}")
    assert_green(cable, other)


def assert_green(cable, other):
    for guest in (other, cable):
        print(guest.wait_until("nutbridge doctor", 240))
    assert "1 of 1 host" in cable.run("nutbridge status")


def recharge(ups):
    ups.control("speed 100")
    ups.control("mains on")
    time.sleep(40)
    ups.control("speed 1")


def test_room_slow_secondary_finishes_before_the_cut(payload, tmp_path):
    with simulation("megatec") as ups:
        room = Room(("bookworm", "trixie"), tmp_path, payload, ups)
        with room.booted() as (cable, other):
            set_up(cable, other)
            other.run("systemctl stop nut-monitor")
            report = cable.attempt("nutbridge doctor")
            assert (report.code, "not protected: other" in report.text) == (1, True), report.text
            other.run("systemctl start nut-monitor")
            cable.wait_until("nutbridge doctor")
            ups.control("mains off")
            other.await_exit(seconds=700)
            assert (ups.unit.taken, ups.power.output_on) == ([], True)
            cable.await_exit()
            assert (ups.unit.taken, ups.power.charge > 0) == (["C", "S03R0003"], True)
        wait_for(lambda: not ups.power.output_on, "the cut", 200)
        recharge(ups)
        assert ups.power.output_on
        with room.booted() as guests:
            assert_green(*guests)


def test_room_on_a_hipulse_comes_back_when_the_mains_returns_early(payload, tmp_path):
    wait = "--poweroff-wait 360"  # longer than the battery lasts by then
    with simulation("hipulse") as ups:
        room = Room(("trixie", "bookworm"), tmp_path, payload, ups)
        with room.booted() as (cable, other):
            set_up(cable, other, f"{wait} --listen {ADDRESSES['cable']}", wait)
            ups.control("mains off")
            for guest in (cable, other):
                guest.expect("this host reboots if it still has power", 700)
            assert ups.power.output_on
            recharge(ups)
            for guest in (cable, other):
                guest.await_exit("Restarting", seconds=500)
        with room.booted() as guests:
            assert_green(*guests)
