"""USB transfers that owners have posted, mostly in NUT's issues, and their right readings."""

from types import SimpleNamespace

import pytest

from nutbridge.link.usb.bridges import Armac, Cypress, Ippon, WideArmac
from nutbridge.link.usb.descriptors import Descriptors
from nutbridge.simulators import MegatecUnit
from nutbridge.simulators.usb.bridges import BRIDGES, Setup, string_descriptor
from nutbridge.simulators.wire import Wire
from tests.protocols.test_megatec import GOOD
from tests.virtual import VirtualClock, scripted, subset

REPORTS = [
    (  # Vultech V2000
        Armac,
        "812830313030 c13230313030 823333313030 c32e30203030 823030203030 c13030203030 "
        "822e30203030 c32032333030 83332e303030 c1202e303030 81302e303030 c23134303030 "
        "832034393030 c22e30393030 812030393030 c23237393030 832e30203030 c332302e3030 "
        "8138302e3030 c120302e3030 8230302e3030 c33030313030 820030313030 c13130313030 "
        "810d30313030 ",
        b"(233.0 000.0 233.0 014 49.0 27.0 20.8 00001\x0001\r",
    ),
    (  # Vultech V2000
        Armac,
        "c12331003030 812031003030 c22020003030 832020203030 c22020203030 832020203030 "
        "c32020203030 822020203030 c32020203030 832020203030 c22020203030 832020203030 "
        "c356342e3030 8231302e3030 c32020203030 822020203030 c10d20203030 ",
        b"#                           V4.10     \r",
    ),
    (  # Vultech V2000
        Armac,
        "812331003030 c13231003030 823230003030 c32e30203030 823030203030 c33520323030 "
        "83342e303030 c23020303030 8335302e3030 c2300d2e3030 ",
        b"#220.0 005 24.00 50.0\r",
    ),
    (  # Armac R/2000I/PSW
        Armac,
        "8128300d2e30 c130300d2e30 8230300d2e30 c32e30202e30 813130202e30 c13430202e30 "
        "82302e202e30 c33020322e30 813220322e30 c13720322e30 822e30322e30 c32030302e30 "
        "813230302e30 c12030302e30 823030302e30 c32e30202e30 813430202e30 c13630202e30 "
        "822e38202e30 c32035362e30 812e35362e30 c13035362e30 832031302e30 c23030302e30 "
        "813130302e30 c13030302e30 823030302e30 c10d30302e30 ",
        b"(000.0 140.0 227.0 002 00.0 46.8 56.0 10001000\r",
    ),
    (  # Armac R/3000I/PF1
        Armac,
        "a6283234312e 863520303030 a62e30203233 86302e332030 a63030203439 862e3920322e "
        "a63235203438 862e30203030 a63030303030 83310d303030 ",
        b"(241.5 000.0 230.3 000 49.9 2.25 48.0 00000001\r",
    ),
    (  # Armac R/3000I/PF1
        Armac,
        "a54e414b0d30 ",
        b"NAK\r",
    ),
    (  # Micro UPS 3000
        Cypress,
        "283232372e352032 32372e3520323236 2e36203032302035 302e302032372e30 202d2d2e2d203030 "
        "3030313030310d00 ",
        b"(227.5 227.5 226.6 020 50.0 27.0 --.- 00001001\r",
    ),
    (  # Micro UPS 3000
        Cypress,
        "560d000000000000 ",
        b"V\r",
    ),
    (  # Micro UPS 3000
        Cypress,
        "232d2d2d0d000000 ",
        b"#---\r",
    ),
    (  # FTUPS 10 kVA
        Cypress,
        "283231392e352035 392e39203232302e 342036302e302030 30322e3820303037 203336312e382033 "
        "36312e3820323732 2e39202d2d2d2e2d 203032322e392031 3030303030303030 3031300d20323732 ",
        b"(219.5 59.9 220.4 60.0 002.8 007 361.8 361.8 272.9 ---.- 022.9 100000000010\r",
    ),
    (  # ABB 1 kVA
        Cypress,
        "284e414b0d000000 ",
        b"(NAK\r",
    ),
    (Ippon, "000d", b""),
    (Ippon, "4f4b00ff", b"OK\r"),
]
WIDE = b"(231.0 000.0 231.0 003 49.0 13.7 30.8 00001000\r"


def received(kind, *reports):
    waiting = list(reports)
    handle = SimpleNamespace(read=lambda *_: waiting.pop(0) if waiting else b"")
    return kind(handle, VirtualClock()).receive(1)


def described(query, *descriptors):
    waiting = list(descriptors)
    bridge = Descriptors(
        SimpleNamespace(control_in=lambda *_: waiting.pop(0)), VirtualClock(), "fabula", 0, None
    )
    bridge.send(query.encode())
    return bridge.receive(1)


@pytest.mark.parametrize(("kind", "reports", "text"), REPORTS, ids=range(len(REPORTS)))
def test_reports(kind, reports, text):
    assert received(kind, *map(bytes.fromhex, reports.split())) == text


def test_wide_armac():
    identity = b"#                           V6.00     \r"
    assert received(WideArmac, (b"\xef" + WIDE).ljust(64, b"1")) == WIDE
    assert received(WideArmac, (b"\xa7" + identity).ljust(64, b"1")) == identity
    damaged = received(WideArmac, (b"\xaf(\0\0\0" + WIDE[4:]).ljust(64, b"1"))
    assert scripted("q1", {"Q1": damaged}).status is None


def test_descriptors():
    rating = bytes.fromhex(
        "2e0323003200330030002e00300020003000300038002000320034002e00300030002000350030002e0030000d00"
    )
    assert described("F", rating) == b"#230.0 008 24.00 50.0\r"
    assert described("F", string_descriptor(b"UPS No Ack"), rating) == described("F", rating)
    assert described("F", rating[:-2]) == described("Q", string_descriptor(b"UPS No Ack")) == b""


MEASURED = (
    "input.voltage",
    "input.voltage.fault",
    "output.voltage",
    "ups.load",
    "input.frequency",
    "battery.voltage",
    "ups.temperature",
    "ups.beeper.status",
    "ups.status",
)


@pytest.mark.parametrize(
    ("text", "reading"),
    [
        (
            "(227.5 227.5 226.6 020 50.0 27.0 --.- 00001001",
            "227.5 227.5 226.6 20 50.0 27.00 - enabled OL",
        ),
        (
            "(228.2 000.5 226.9 017 50.0 27.4 --.- 00001001",
            "228.2 0.5 226.9 17 50.0 27.40 - enabled OL",
        ),
        (
            "(000.0 238.1 228.0 001 00.0 25.7 --.- 10001001",
            "0.0 238.1 228.0 1 0.0 25.70 - enabled OB",
        ),
        (
            "(000.0 000.0 230.0 000 00.0 13.2 29.0 10001000",
            "0.0 0.0 230.0 0 0.0 13.20 29.0 disabled OB",
        ),
        (
            "(248.0 000.0 250.0 000 50.0 13.5 29.0 00001000",
            "248.0 0.0 250.0 0 50.0 13.50 29.0 disabled OL",
        ),
        (
            "(229.0 165.0 229.0 000 50.0 13.6 00.0 00001000",
            "229.0 165.0 229.0 0 50.0 13.60 0.0 disabled OL",
        ),
        (
            "(227.0 120.0 000.0 000 49.9 2.28 25.0 00000001",
            "227.0 120.0 0.0 0 49.9 - 25.0 enabled OL",
        ),
        (
            "(000.0 140.0 227.0 002 00.0 46.8 56.0 10001000",
            "0.0 140.0 227.0 2 0.0 46.80 56.0 disabled OB",
        ),
        (
            "(241.5 000.0 230.3 000 49.9 2.25 48.0 00000001",
            "241.5 0.0 230.3 0 49.9 - 48.0 enabled OL",
        ),
        (
            "(231.0 000.0 231.0 003 49.0 13.7 30.8 00001000",
            "231.0 0.0 231.0 3 49.0 13.70 30.8 disabled OL",
        ),
    ],
)
def test_status(text, reading):
    variables = scripted("q1", {"Q1": described("Q1", string_descriptor(text.encode()))}).variables
    assert [variables.get(name, "-") for name in MEASURED] == reading.split()


@pytest.mark.parametrize(
    ("query", "text", "expected"),
    [
        ("I", "#                2000VA", {"ups.model": "2000VA", "ups.firmware": None}),
        ("I", "#                           V3.7      ", {"ups.firmware": "V3.7", "ups.mfr": None}),
        (
            "F",
            "#   .        .     . ",
            {"input.voltage.nominal": None, "battery.voltage.nominal": None},
        ),
        (
            "F",
            "#   .   .  12.00   . ",
            {"input.voltage.nominal": None, "battery.voltage.nominal": "12.0"},
        ),
        (
            "F",
            "#225.0 004 11.50 50.0",
            {"input.voltage.nominal": "225", "battery.voltage.nominal": "11.5"},
        ),
        (
            "F",
            "#220.0 013 72.00 50.0",
            {"input.current.nominal": "13.0", "battery.voltage.nominal": "72.0"},
        ),
    ],
)
def test_details(query, text, expected):
    rig = scripted(
        "megatec", {"Q1": GOOD, query: described(query, string_descriptor(text.encode()))}
    )
    assert subset(rig.variables, expected) == expected


@pytest.mark.parametrize("stale", [b"V\r", b"#---\r"])
def test_stale_piece_is_no_status(stale):
    assert scripted("voltronic-qs", {"QS": stale + GOOD}).status == "OL"
    assert scripted("voltronic-qs-hex", {"QS": stale}).status is None


@pytest.mark.parametrize(
    ("replies", "protocol"),
    [
        (
            {"Q1": GOOD, "QPI": b"QPI\r", "ID": b"#                           V4.10     \r"},
            "megatec",
        ),
        ({"Q1": GOOD, "ID": b"NAK\r", "M": b"(NAK\r"}, "megatec"),
        (
            dict.fromkeys(("Q1", "F", "I", "QGS", "QPI"), b"N\r")
            | {
                "M": b"T\r",
                "QS": bytes.fromhex("236d01206c206d01206c2004206028032012c00020e9203c200920220d"),
            },
            "voltronic-qs-hex",
        ),
    ],
)
def test_detection(replies, protocol):
    assert scripted("auto", replies).monitor.device.settings.protocol == protocol


def test_simulated_cypress_has_the_posted_descriptors():
    bridge = BRIDGES["cypress"](Wire([MegatecUnit()]))
    device, configuration, report = (
        bridge.control(Setup(0x80, 6, value, 0, 255), b"", 0).hex()
        for value in (0x100, 0x200, 0x2200)
    )
    assert device.startswith("1201100100000008650661510200")
    assert configuration[18:] == "090400000103000000092111010001221b000705810308000a"
    assert report == "0600ff0901a1010902150026ff00750895088182090295089182c0"
