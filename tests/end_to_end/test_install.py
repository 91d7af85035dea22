"""The wheel, the git URL and the .deb, each installed as a user would."""

import grp
import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from nutbridge.admin.sandbox import free_port
from tests.real import TOP, configure, dump

PIP = (sys.executable, "-m", "pip", "--quiet")


def run(*command, **arguments):
    result = subprocess.run(command, capture_output=True, text=True, timeout=240, **arguments)
    assert result.returncode == 0, result.stdout + result.stderr
    return result.stdout


def other_pythons():
    """3.12 and 3.13 where this machine has them, on PATH or under pyenv."""
    versions = Path(os.environ.get("PYENV_ROOT", Path.home() / ".pyenv")) / "versions"
    for name in ("python3.12", "python3.13"):
        for candidate in [*versions.glob(f"*/bin/{name}"), shutil.which(name)]:
            if candidate and subprocess.run([candidate, "-V"], capture_output=True).returncode == 0:
                yield pytest.param(candidate, "wheel", id=f"{name}-wheel")
                break


@pytest.fixture
def source(tmp_path):
    """A repository of the files as they are now, committed or not."""
    copy = tmp_path / "source"
    shutil.copytree(TOP, copy, ignore=shutil.ignore_patterns(".*", "__pycache__", "dist"))
    identity = ("-c", "user.name=test", "-c", "user.email=test@localhost")
    for step in (("init",), ("add", "."), (*identity, "commit", "-m", "Test")):
        run("git", *step, cwd=copy)
    return copy


@pytest.mark.parametrize(
    ("python", "how"), [pytest.param(sys.executable, "git", id="git"), *other_pythons()]
)
def test_pip_install_runs_outside_the_checkout(nut, simulate, source, python, how):
    requirement = f"git+file://{source}"
    if how == "wheel":
        run(*PIP, "wheel", "--no-deps", "--wheel-dir", source / "dist", source)
        (requirement,) = (source / "dist").glob("*.whl")
    venv = nut.folder / "venv"
    run(python, "-m", "venv", venv)
    run(venv / "bin/pip", "install", "--quiet", requirement)
    shutil.rmtree(source)
    for protocol in ("megatec", "voltronic-qs"):
        configure(nut, simulate(protocol), protocol)
        assert dump(nut, venv / "bin/nutbridge", "-a", "ups", "-d", "1")["ups.status"] == "OL"
    assert list(venv.glob("lib/*/site-packages/nutbridge/data/packaging/systemd/nutbridge.conf"))
    assert "S.5R0003" in nut.run(venv / "bin/nutbridge", "demo").stdout


def test_from_the_package_to_a_halted_host_and_a_clean_purge(nut, simulate, root):
    run(TOP / "packaging/build-deb", nut.folder, env=os.environ | {"PYTHON": sys.executable})
    (package,) = nut.folder.glob("*.deb")
    ups = simulate("megatec")
    os.chown(ups.port.name, 0, grp.getgrnam("dialout").gr_gid)  # as udev leaves a real one
    script = Path(__file__).with_name("new_server.sh")
    isolated = ("unshare", "--mount", "--pid", "--fork", "--kill-child", "--mount-proc")
    command = [*isolated, "sh", script, nut.folder, package, ups.port.name, str(free_port())]
    clean = {"PATH": "/usr/sbin:/usr/bin:/sbin:/bin"}
    output = []
    with subprocess.Popen(
        command, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True, env=clean, cwd="/"
    ) as server:
        for line in server.stdout:
            output.append(line)
            if line == "ready for the outage\n":
                ups.control("charge 21")
                ups.control("mains off")
    assert server.returncode == 0, "".join(output)
    assert "add user nut to group dialout" in "".join(output)
    assert ups.unit.taken == ["C", "S.5R0003"]
