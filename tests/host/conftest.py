import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from tests.real import TOP

RELEASES = {"0.1.0": "9b579fe", "0.2.0": "529a295"}


@pytest.fixture(scope="session")
def payload(tmp_path_factory):
    """What a guest finds in /mnt: this tree's package, the released ones, and the stopwatch."""
    folder, trees = tmp_path_factory.mktemp("payload"), {"dist": TOP}
    for version, commit in RELEASES.items():
        trees[version] = old = tmp_path_factory.mktemp("released")
        subprocess.run(f"git archive {commit} | tar -xC {old}", shell=True, check=True, cwd=TOP)
    for name, tree in trees.items():
        command = [tree / "packaging/build-deb", folder / name]
        subprocess.run(command, check=True, env=os.environ | {"PYTHON": sys.executable})
    shutil.copy(Path(__file__).with_name("stopwatch.py"), folder)
    folder.chmod(0o755)
    return folder
