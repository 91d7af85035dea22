"""A Debian guest under QEMU's software emulation, with a root shell, and no way out."""

import re
import shlex
import shutil
import socket
import subprocess
import time
from contextlib import contextmanager
from pathlib import Path
from types import SimpleNamespace

from nutbridge.simulators.usb.redirection import UsbPort

CACHE = Path.home() / ".cache/nutbridge"
BASE = "systemd-sysv,udev,dbus,kmod,login,linux-image-amd64,python3,sudo,procps"
# Downloaded and not installed, so that apt can resolve our package's needs with no network.
NEEDED = "nut-server nut-client python3-click python3-serial python3-usb"
AUTOLOGIN = "[Service]\nExecStart=\nExecStart=-/sbin/agetty --autologin root --noclear %I dumb\n"


def run(*command):
    return subprocess.run(command, check=True, stdout=subprocess.PIPE, text=True).stdout


def root_folder(suite):
    root = CACHE / suite
    if not (done := CACHE / f"{suite}.done").exists():
        shutil.rmtree(root, ignore_errors=True)
        CACHE.mkdir(parents=True, exist_ok=True)
        mirrors = run("apt-get", "indextargets", "--format", "$(REPO_URI)", "Label: Debian")
        download = (
            f'chroot "$1" apt-get install -qq -y --install-recommends --download-only {NEEDED}'
        )
        options = ("--variant=apt", f"--include={BASE}", "--skip=cleanup/apt", "--quiet")
        run("mmdebstrap", *options, f"--customize-hook={download}", suite, root, mirrors.split()[0])
        drop_in = root / "etc/systemd/system/serial-getty@ttyS0.service.d/autologin.conf"
        drop_in.parent.mkdir(parents=True)
        drop_in.write_text(AUTOLOGIN)
        (root / "etc/hostname").write_text("guest\n")
        (root / "etc/hosts").write_text("127.0.0.1 localhost\n127.0.1.1 guest\n")
        (root / "etc/fstab").write_text("/dev/vda / ext4 defaults 0 0\n/dev/vdb /mnt ext4 ro 0 0\n")
        done.touch()
    return root


def attachment(ups, name):
    if isinstance(ups.port, UsbPort):
        host, port = ups.port.name.split(":")
        return [
            "-chardev",
            f"socket,id={name},host={host},port={port},nodelay=on",
            "-device",
            f"usb-redir,chardev={name}",
        ]
    return [
        "-chardev",
        f"serial,id={name},path={ups.port.name}",
        "-device",
        f"usb-serial,chardev={name},always-plugged=on",
    ]


def patch_cable(own, other, number):
    """To one other guest, through the unix sockets at these paths, either of which may be gone."""
    ends = f"local.type=unix,local.path={own},remote.type=unix,remote.path={other}"
    card = f"virtio-net-pci,netdev=cable,mac=52:54:00:00:00:0{number},romfile="
    return "-netdev", f"dgram,id=cable,{ends}", "-device", card


class Machine:
    """Its disks, which outlast a boot. /mnt holds the files of `payload`."""

    def __init__(self, suite, folder, payload, network=()):
        self._root, self._folder, self._network = root_folder(suite), folder, network
        for name, source, size in (("disk", self._root, "2G"), ("payload", payload, "32M")):
            run("mke2fs", "-q", "-t", "ext4", "-d", source, folder / name, size)

    @contextmanager
    def boot(self, *units):
        console = self._folder / "console"
        console.unlink(missing_ok=True)
        command = [
            *("qemu-system-x86_64", "-accel", "tcg", "-m", "1024", "-nic", "none"),
            *("-display", "none", "-no-reboot", "-usb", "-serial", f"unix:{console},server=on"),
            *("-kernel", next(self._root.glob("boot/vmlinuz-*"))),
            *("-initrd", next(self._root.glob("boot/initrd.img-*"))),
            *("-append", "root=/dev/vda rw console=ttyS0 quiet mitigations=off"),
            *(
                part
                for disk in ("disk", "payload")
                for part in ("-drive", f"file={self._folder / disk},if=virtio,format=raw")
            ),
            *self._network,
            *(part for n, ups in enumerate(units) for part in attachment(ups, f"ups{n}")),
        ]
        with subprocess.Popen(command) as process, socket.socket(socket.AF_UNIX) as line:
            try:
                while line.connect_ex(str(console)):
                    assert process.poll() is None, "QEMU did not start"
                    time.sleep(0.1)
                yield Guest(process, line)
            finally:
                process.kill()


class Guest:
    def __init__(self, process, line):
        self._process, self._line, self._heard = process, line, ""
        self.expect(r"root@\w+:~# ", 240)
        self._line.sendall(b"stty -echo; bind 'set enable-bracketed-paste off'; PS1= PS2=\n")
        self.run("dmesg -n 1; export SYSTEMD_PAGER= DEBIAN_FRONTEND=noninteractive")

    def expect(self, pattern, seconds):
        deadline = time.monotonic() + seconds
        while not (match := re.search(pattern, self._heard, re.DOTALL)):
            self._line.settimeout(max(deadline - time.monotonic(), 0.01))
            try:
                data = self._line.recv(65536)
            except TimeoutError:
                data = b""
            assert data, f"no '{pattern}' after:\n{self._heard[-3000:]}"
            self._heard += data.decode(errors="replace").replace("\r", "")
        self._heard = self._heard[match.end() :]
        return match

    def type(self, line):
        self._line.sendall(f"{line}\n".encode())

    def start(self, command):
        # Through a file, so that no program takes the console for a person's terminal.
        quiet = f"{{ {command}; }} </dev/null >/tmp/out 2>&1; code=$?"
        self.type(f"echo BEGIN$((1+1)); {quiet}; cat /tmp/out; echo END$((1+1)) $code")

    def result(self, seconds=400):
        match = self.expect(r"BEGIN2\n(.*?)END2 (\d+)\n", seconds)
        return SimpleNamespace(text=match[1], code=int(match[2]))

    def attempt(self, command):
        self.start(command)
        return self.result()

    def run(self, command):
        result = self.attempt(command)
        assert result.code == 0, f"{command}:\n{result.text}"
        return result.text

    def write(self, path, text):
        self.run(f"printf '%s\\n' {shlex.join(text.splitlines())} >{path}")

    def wait_until(self, command, seconds=120):
        deadline = time.monotonic() + seconds
        while (result := self.attempt(command)).code:
            assert time.monotonic() < deadline, f"{command}:\n{result.text}"
            time.sleep(1)
        return result.text

    def await_exit(self, how="Power down", seconds=180):
        """QEMU exits when the guest powers off or reboots."""
        self.expect(f"reboot: {how}", seconds)
        assert self._process.wait(30) == 0

    def shut_down(self, command="poweroff"):
        self.type(command)
        self.await_exit("Restarting" if command == "reboot" else "Power down")
