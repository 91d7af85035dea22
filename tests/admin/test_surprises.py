"""Doctor's notes on the cut and on OFF appear where they apply, and nowhere else."""

import pytest

from nutbridge.admin.doctor.surprises import of_the_cut
from nutbridge.admin.doctor.traps import version_traps
from nutbridge.admin.installation import Installation
from nutbridge.config.settings import Settings
from nutbridge.config.source import Source
from nutbridge.protocols.device import Plan


@pytest.mark.parametrize(
    ("settings", "delay", "returns", "topics"),
    [
        ({"protocol": "megatec"}, 30, True, ["Falcon", "shutdown.stayoff"]),
        ({"protocol": "megatec", "ignoresab": True}, 30, True, ["Falcon"]),
        ({"protocol": "megatec", "halt_after": 60}, 30, False, []),
        ({"protocol": "megatec"}, 0, False, []),
        ({"protocol": "voltronic-qs"}, 30, False, ["QS unit"]),
        ({"protocol": "sentry"}, 30, True, ["shutdown.stayoff"]),
        ({"protocol": "sentry"}, 600, False, []),
    ],
)
def test_surprises_of_the_cut(settings, delay, returns, topics):
    notes = of_the_cut(Settings(**settings), Plan("", delay, returns))
    assert all(topic in each.text for topic, each in zip(topics, notes, strict=True))


@pytest.mark.parametrize(
    ("protocol", "version", "line", "expected"),
    [
        ("sentry", (2, 8, 1), "", ["30 s"]),
        ("sentry", (2, 8, 2), "OFFDURATION 5", ["5 s"]),
        ("sentry", (2, 8, 1), "OFFDURATION -1", []),
        ("sentry", (2, 8, 0), "", []),
        ("megatec", (2, 8, 1), "", []),
    ],
)
def test_off_alone_halts(ups_conf, tmp_path, protocol, version, line, expected):
    ups_conf(f"[ups]\ndriver = nutbridge\nport = /dev/null\nprotocol = {protocol}\n")
    (tmp_path / "upsmon.conf").write_text(f"{line}\n")
    texts = [each.text for each in version_traps(Installation(), Source("ups").load(), version)]
    about_off = [text for text in texts if "shown OFF" in text]
    assert [text.split("OFF for ")[1].split(",")[0] for text in about_off] == expected
