import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from tests.real import TOP

RELEASED = "9b579fe"


@pytest.fixture(scope="session")
def payload(tmp_path_factory):
    """What a guest finds in /mnt: this tree's package, the released one, and the stopwatch."""
    folder, old = tmp_path_factory.mktemp("payload"), tmp_path_factory.mktemp("released")
    subprocess.run(f"git archive {RELEASED} | tar -xC {old}", shell=True, check=True, cwd=TOP)
    for tree, name in ((TOP, "dist"), (old, "released")):
        command = [tree / "packaging/build-deb", folder / name]
        subprocess.run(command, check=True, env=os.environ | {"PYTHON": sys.executable})
    shutil.copy(Path(__file__).with_name("stopwatch.py"), folder)
    folder.chmod(0o755)
    return folder
