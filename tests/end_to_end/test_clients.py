"""Web clients."""

import asyncio
import os
import re
import shutil
import subprocess
import threading
from contextlib import contextmanager
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

from aionut import AIONUTClient

from nutbridge.admin import programs
from nutbridge.admin.sandbox import wait_for
from tests.real import example, serve
from tests.virtual import PROTOCOLS

CGI = "/usr/lib/cgi-bin/nut"


@contextmanager
def web_server(nut, images):
    class Cgi(BaseHTTPRequestHandler):
        def do_GET(self):
            program, _, query = self.path[1:].partition("?")
            if program not in ("upsstats.cgi", "upsimage.cgi"):
                return self.send_error(404)
            environment = nut.environment | {"QUERY_STRING": query}
            output = subprocess.run(
                [f"{CGI}/{program}"], env=environment, capture_output=True
            ).stdout
            if program == "upsimage.cgi":
                images[query] = output.partition(b"\n\n")[2]
            self.wfile.write(b"HTTP/1.0 200 OK\n" + output)
            return None

        def log_message(self, *_):
            pass

    with ThreadingHTTPServer(("127.0.0.1", 0), Cgi) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        yield f"http://127.0.0.1:{server.server_port}/upsstats.cgi"
        server.shutdown()


def browse(url, folder, screenshot):
    flags = ["--no-sandbox"] * (os.geteuid() == 0) + [
        *("--headless", "--disable-gpu", "--disable-quic", "--no-first-run", "--disable-sync"),
        *("--disable-background-networking", "--disable-component-update", "--hide-scrollbars"),
        "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1",
        *(f"--user-data-dir={folder}/profile", f"--screenshot={folder}/{screenshot}.png"),
        *("--window-size=1560,540", "--dump-dom"),
    ]
    command = [programs.find("chromium"), *flags, url]
    return subprocess.run(command, capture_output=True, text=True, timeout=120, check=True).stdout


def test_upsstats_shows_all_four_in_chromium(nut, simulate, tmp_path):
    nut.configure({p: {"port": simulate(p).port.name, "protocol": p} for p in PROTOCOLS})
    hosts = ""
    for name in PROTOCOLS:
        nut.start_driver(name)
        changes = {"ups@localhost:3493": nut.target(name), "Server room": name}
        hosts += example("nut-cgi/hosts.conf", changes)
    nut.write("hosts.conf", hosts)
    for template in ("upsstats.html", "upsstats-single.html"):
        shutil.copy(f"/etc/nut/{template}", nut.config)
    nut.start_upsd()
    images = {}
    with web_server(nut, images) as url:
        for name in PROTOCOLS:
            variables = nut.wait_for_status("OL", name=name)
            images.clear()
            page = browse(f"{url}?host={nut.target(name)}", tmp_path, name)
            assert "ONLINE" in page
            gauges = [re.search(r"display=([\w.-]+)", query)[1] for query in images]
            assert len(gauges) == {"sentry": 11, "hipulse": 12}.get(name, 5)
            assert all(float(variables[gauge]) > 0 for gauge in gauges)
            assert all(image.startswith(b"\x89PNG") for image in images.values())


def test_aionut_lists_variables_and_runs_a_command(nut, simulate):
    ups = simulate("megatec")
    serve(nut, ups, "megatec")

    async def home_assistant():
        client = AIONUTClient("127.0.0.1", nut.port, "admin", nut.password)
        assert (await client.list_vars("ups"))["battery.charge"] == "100"
        assert "beeper.disable" in await client.list_commands("ups")
        await client.run_command("ups", "beeper.disable")
        client.shutdown()

    asyncio.run(home_assistant())
    wait_for(lambda: nut.variables()["ups.beeper.status"] == "disabled", "the beeper")
    assert ups.unit.taken == ["Q"]
