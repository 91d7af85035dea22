"""Runs in the guest: starts a driver, and prints a line for each thing that the outside times.

Usage: stopwatch.py SOCKET COMMAND... It ends when a line is typed.
"""

import glob
import select
import socket
import subprocess
import sys
import time
from pathlib import Path

path, *command = sys.argv[1:]
Path(path).unlink(missing_ok=True)
print("<started>", flush=True)
driver = subprocess.Popen(
    command, stdin=subprocess.DEVNULL, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL
)
client = socket.socket(socket.AF_UNIX)
while client.connect_ex(path):
    time.sleep(0.05)
client.sendall(b"DUMPALL\n")
nodes = set(glob.glob("/dev/bus/usb/*/*"))
while sys.stdin not in (ready := select.select([client, sys.stdin], [], [], 0.1)[0]):
    for line in client.recv(65536).decode().splitlines() if ready else ():
        if line.startswith("SETINFO ups.status"):
            print("<OB>" if "OB" in line else "<OL>", flush=True)
    before, nodes = nodes, set(glob.glob("/dev/bus/usb/*/*"))
    if nodes - before:
        print("<appeared>", flush=True)
input()
kilobytes = Path(f"/proc/{driver.pid}/status").read_text().split("VmRSS:")[1].split()[0]
driver.kill()
print(f"<{kilobytes} kB>", flush=True)
