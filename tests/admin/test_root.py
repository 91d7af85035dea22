"""Root follows nothing that NUT's user may have left in its own folders."""

import os
import socket

import pytest

from nutbridge.config.source import Source
from nutbridge.driver.record_file import RecordFile
from nutbridge.errors import ConfigError
from nutbridge.link.trace import Recorder
from nutbridge.nut import instance
from tests.real import NUTBRIDGE, TOP, configure


def test_named_pipes_stall_no_start(nut, simulate):
    configure(nut, simulate("megatec"), "megatec", trace="nutbridge-ups.trace")
    for suffix in ("pid", "battery", "cut", "usb", "trace"):
        os.mkfifo(nut.state / f"nutbridge-ups.{suffix}")
    nut.start_driver()


def test_link_to_another_programs_socket_leads_to_no_process(tmp_path):
    with socket.socket(socket.AF_UNIX) as other:
        other.bind(str(tmp_path / "other"))
        other.listen()
        os.symlink(tmp_path / "other", tmp_path / "symbolic")
        os.link(tmp_path / "other", tmp_path / "hard")
        for name, pid in (("other", os.getpid()), ("symbolic", None), ("hard", None)):
            assert instance.running_pid("ups", tmp_path / name, tmp_path / "none") == pid


def test_links_are_neither_read_nor_written(tmp_path, monkeypatch, ups_conf, root):
    monkeypatch.setenv("NUT_STATEPATH", str(tmp_path))
    ups_conf("[ups]\ndriver = nutbridge\nport = /dev/null\n")
    file = RecordFile(Source("ups").load())
    file.path.symlink_to(TOP / "tests/data/battery-format-1.toml")
    with pytest.raises(ConfigError, match="symbolic link"):
        file.read()
    (tmp_path / "trace").symlink_to(tmp_path / "elsewhere")
    Recorder(tmp_path / "trace", 9999).record(0, ">", b"Q1", 2400)
    (tmp_path / "folder").symlink_to(tmp_path)
    os.lchown(tmp_path / "folder", 1, 1)
    Recorder(tmp_path / "folder/elsewhere", 9999).record(0, ">", b"Q1", 2400)
    file.path = tmp_path / "folder/elsewhere/record"
    file.make_folder()
    assert not (tmp_path / "elsewhere").exists()


def test_root_is_not_told_to_use_sudo(nut, simulate, root):
    configure(nut, simulate("megatec"), "megatec", battery_record="/proc/none/record")
    text = nut.run(NUTBRIDGE, "battery", "--replaced").stderr
    assert ("let user nut write" in text, "sudo" in text) == (True, False)
