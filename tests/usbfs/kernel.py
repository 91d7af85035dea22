"""A kernel with simulated UPSes on its USB, under the real libusb and pyusb, and no udevd.

umockdev's library redirects /sys into a folder, and shim.c does the same for the device nodes.
"""

import os
import shutil
import socket
import subprocess
import time
from itertools import count
from pathlib import Path

from nutbridge.simulators import SIMULATORS
from nutbridge.simulators.simulation import Simulation
from nutbridge.simulators.usb.bridges import BRIDGES, Setup
from nutbridge.simulators.wire import Wire
from tests.usbfs.node import Node

DEBIANS_PYUSB = Path("/usr/lib/python3/dist-packages/usb")
_DEVICE, _CONFIGURATION = 0x0100, 0x0200


class Kernel:
    """Every process that the sandbox starts from now on sees this USB, and no other."""

    def __init__(self, sandbox):
        self._sandbox, self.root = sandbox, sandbox.folder / "kernel"
        self._listed = self.root / "sys/bus/usb/devices"
        self._addresses, self._nodes = count(2), {}
        for folder in (self._listed, self.root / "sys/class", self.root / "dev/bus/usb/001"):
            folder.mkdir(parents=True)
        self.root.chmod(0o777)  # libudev's socket is made here
        self._describe("usb1", 1, _descriptors(BRIDGES["cypress"](None), vendorid=0x1D6B))
        shim = self.root / "shim.so"
        source = Path(__file__).with_name("shim.c")
        subprocess.run(["gcc", "-Wall", "-shared", "-fPIC", "-o", shim, source], check=True)
        (umockdev,) = Path("/usr/lib").glob("*/libumockdev-preload.so.0")
        sandbox.environment |= {"UMOCKDEV_DIR": str(self.root), "LD_PRELOAD": f"{shim} {umockdev}"}

    def use_debians_pyusb(self):
        (self.root / "python").mkdir()
        (self.root / "python/usb").symlink_to(DEBIANS_PYUSB.resolve(strict=True))
        self._sandbox.environment["PYTHONPATH"] = str(self.root / "python")

    def simulation(self, kind="cypress", protocol="megatec", path="1-1", identity=(), **traits):
        wire = Wire([SIMULATORS[protocol](**traits)])
        bridge = BRIDGES[kind](wire)
        bridge.identity = bridge.identity._replace(**dict(identity))
        return Simulation(wire, Node(bridge, self, path))

    def add_device(self, path, bridge):
        """Returns the socket that stands for its node."""
        address = next(self._addresses)
        node = self._nodes[path] = self.root / f"dev/bus/usb/001/{address:03}"
        listener = socket.socket(socket.AF_UNIX, socket.SOCK_SEQPACKET)
        listener.bind(str(node))
        listener.listen()
        node.chmod(0o666)
        names = {"manufacturer": bridge.identity.vendor, "product": bridge.identity.product}
        self._describe(path, address, _descriptors(bridge), **names)
        return listener

    def remove_device(self, path):
        (self._listed / path).unlink()
        shutil.rmtree(self._home(path))
        self._nodes.pop(path).unlink()

    def node_of(self, path):
        return self._nodes[path]

    def _home(self, path):
        return self.root / "sys/devices/usb1" / path.removeprefix("usb1")

    def _describe(self, path, address, descriptors, **names):
        home = self._home(path)
        (home / f"{path}:1.0/0003:0665:5161.0001/hidraw/hidraw{address}").mkdir(parents=True)
        (home / "descriptors").write_bytes(descriptors)
        uevent = f"DEVTYPE=usb_device\nDEVNAME=bus/usb/001/{address:03}"
        files = {"busnum": 1, "devnum": address, "speed": 1.5, "bConfigurationValue": 1}
        for name, text in (files | names | {"uevent": uevent}).items():
            if text:
                (home / name).write_text(f"{text}\n")
        (home / "subsystem").symlink_to(os.path.relpath(self._listed.parent, home))
        (self._listed / path).symlink_to(os.path.relpath(home, self._listed))


def _descriptors(bridge, **identity):
    bridge.identity = bridge.identity._replace(**identity)
    requests = (Setup(0x80, 6, value, 0, 255) for value in (_DEVICE, _CONFIGURATION))
    return b"".join(bridge.control(each, b"", time.monotonic()) for each in requests)
