import os
import re
import subprocess

import pytest

from nutbridge.admin import programs
from nutbridge.config.settings import OPTIONS
from nutbridge.config.source import Source
from nutbridge.errors import ConfigError
from tests.virtual import Rig, subset

HEAD = "[ups]\ndriver = nutbridge\nport = /dev/ttyS9\nprotocol = megatec\n"
FROM_NUTDRV_QX = """\
maxretry = 3
pollinterval = 2
[other]
    driver = usbhid-ups
    desc = "broken # here"
[ups]
    driver = nutbridge
    port = /dev/ttyS9  # the rear one
    desc = Server room
    protocol = q1
    offdelay = 45
    ondelay = 300
    stayoff
    runtimecal = 240,100,720,50
    chargetime = 30000
    idleload = 5
    cablepower = both
    pollfreq = 30
    norating
    novendor
    ignoresab
    battery_voltage_reports_one_pack
    ignorelb
    override.battery.charge.low = 30
    default.device.location = "Row \\#4, \\"east\\""
"""


def load(*options):
    return Source("ups", options).load().settings


def test_section_written_for_nutdrv_qx(ups_conf):
    ups_conf(FROM_NUTDRV_QX)
    settings = load()
    assert (settings.port, settings.pollinterval, settings.offdelay) == ("/dev/ttyS9", 2, 45)
    assert (settings.runtimecal, settings.stayoff) == ((240, 100, 720, 50), True)
    assert settings.defaults == {"device.location": 'Row #4, "east"'}
    assert load("pollinterval=0.25").pollinterval == 0.25


@pytest.mark.parametrize(
    "change",
    [
        lambda text: "\ufeff" + text,
        lambda text: text.replace("\n", "\r\n"),
        lambda text: text.replace("    ", "\t").replace(" = ", "\t=\t"),
        lambda text: text.replace(" = ", "="),
        lambda text: (
            text.replace("offdelay", "OffDelay").replace("q1", "Q1").replace("both", "BOTH")
        ),
        lambda text: text.replace("override.battery", "Override.Battery"),
        lambda text: text.replace("= 45", "= \\\n45"),
        lambda text: text.replace("    offdelay = 45", "offdelay = 1\n\u00a0offdelay = 45"),
        str.rstrip,
    ],
)
def test_other_spellings_read_the_same(ups_conf, change):
    ups_conf(FROM_NUTDRV_QX)
    expected = vars(load())
    ups_conf(change(FROM_NUTDRV_QX))
    assert vars(load()) == expected


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("ofdelay = 30", "unknown option; did you mean 'offdelay'"),
        ("vendorld = 0665", "did you mean 'vendorid'"),
        ("offdelay = 30s", "give a whole number"),
        ("offdelay = 2 minutes", "takes one word"),
        ("offdelay = 900", "600 seconds at most"),
        ("ofdelay 30", "did you mean 'offdelay'"),
        ("offdelay", "needs a value"),
        ("pollinterval = 0,5", "a point for decimals"),
        ("pollinterval = nan", "give a number"),
        ("protocol = megatek", "did you mean 'megatec'"),
        ("Port = /dev/ttyS1", "write 'port'"),
        ("port = tcp://host:1", "socket://host:port"),
        ("port = socket://host", "socket://host:port"),
        ("runtimecal = 720,100,240,50", "higher load must have the shorter time"),
        ("sdcommands = shutdown.retrun", "did you mean 'shutdown.return'"),
        ("address = 2", "applies to sentry, hipulse only"),
        ("stayoff = no", "this is a flag"),
        ("ignorelb", "needs a threshold"),
        ("override.ups.status = OL", "the driver alone sets"),
        ("default.battery.charge.low = 30%", "give a number"),
        ('desc = "UPS #1"', r"write it as \\#"),
        ("desc = " + "x" * 513, "limit of 512"),
        ("chroot = /jail", "not supported"),
    ],
)
def test_mistake_names_file_line_and_fix(ups_conf, line, message):
    ups_conf(HEAD + line + "\n")
    with pytest.raises(ConfigError, match=rf"ups\.conf:5: .*{message}"):
        load()


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (HEAD.encode("utf-16"), "UTF-16"),
        (HEAD.encode("utf-16-be"), "UTF-16"),
        (HEAD.replace("\n", "\r"), "CR alone"),
        (HEAD.replace("[ups]", "[UPS]"), "did you mean 'UPS'"),
        ("[ups]\ndriver = nutbridge\n", "port: is missing"),
        (HEAD.replace("megatec", "sentry") + "address = 8", "give 0 to 7"),
        (HEAD.replace("megatec", "auto") + "shared", "needs a 'protocol' line"),
        (HEAD + "#" * 300_000, "limit of 256 KiB"),
    ],
    ids=range(8),
)
def test_unusable_file(ups_conf, content, message):
    ups_conf(content)
    with pytest.raises(ConfigError, match=message):
        load()


def test_named_pipe_does_not_hang(ups_conf, tmp_path):
    os.mkfifo(tmp_path / "ups.conf")
    with pytest.raises(ConfigError, match="not a regular file"):
        load()


def test_what_nut_reads_oddly_is_read_the_same_with_a_warning(ups_conf, logged):
    ups_conf(
        HEAD + "nolock = no\noffdelay =\ndefault.ups.id = rack 4\ndefault.ups.mfr = B\u00fcro\n"
    )
    settings = load()
    assert (settings.nolock, settings.offdelay) == (True, None)
    assert settings.defaults == {"ups.id": "rack", "ups.mfr": "Bro"}
    assert len(logged()) == 4


@pytest.mark.parametrize(
    ("lines", "expected", "warning"),
    [
        ("port = auto\nport = /dev/ttyS0", {"port": "/dev/ttyS0"}, "later line replaces it"),
        ("offdelay = soon\noffdelay = 60", {"offdelay": 60}, "later line replaces it"),
        (
            "runtimecal = 240,100,720,50,1500,25,3000,10",
            {"runtimecal": (240, 100, 720, 50)},
            "first four",
        ),
        ("localcalculation", {}, "only NUT's own drivers"),
        ("battery_alarm = disabled", {}, "only NUT's own drivers"),
        ("override.ups.delay.start = -1", {"ondelay": None}, "stayoff"),
        ('override.ups.mfr = ""', {"overrides": {}}, "no value"),
        ("override.ups.mfr", {"overrides": {}}, "no value"),
        ('desc "x"', {}, "write 'desc = x'"),
        ("offdelay 30", {"offdelay": None}, "write 'offdelay = 30'"),
        ("sdcommands = shutdown.reboot,shutdown.return", {}, "lacks it"),
        ("vendorid = 0665", {"port": "auto"}, "the section is for USB"),
        ("port = foo", {"port": "auto"}, "the section is for USB"),
    ],
)
def test_line_that_stock_accepts_or_skips_gets_a_warning(
    ups_conf, logged, lines, expected, warning
):
    ups_conf(f"{HEAD}{lines}\n")
    assert subset(vars(load()), expected) == expected
    assert warning in logged()[-1]


def test_section_printed_by_nut_scanner(ups_conf, logged):
    ups_conf(
        '[ups]\n\tdriver = "nutbridge"\t# alternately: blazer_usb\n\tport = "AUTO"\n'
        '\tvendorid = "06DA"\n\tproductid = "0003"\n\tproduct = "USB UPS"\n\tbus = "001"\n'
        '\t# busport = "011"\n\tnoscanlangid\n'
    )
    assert (load().port, load().vendorid, logged()) == ("auto", "06DA", [])


def test_device_alone_does_not_mean_usb(ups_conf):
    ups_conf(HEAD + "device = 003\n")
    assert load().port == "/dev/ttyS9"


def test_default_yields_to_the_ups_and_override_does_not():
    options = ("default.ups.load=1", "default.ups.id=a", "override.input.l1-n.voltage=2")
    variables = Rig("sentry", *options).variables
    assert [variables[n] for n in ("ups.load", "ups.id", "input.L1-N.voltage")] == ["35", "a", "2"]


@pytest.mark.real
@pytest.mark.parametrize("driver", ["nutdrv_qx", "blazer_ser", "blazer_usb", "riello_ser"])
def test_no_option_of_a_stock_driver_is_unknown(driver):
    listed = subprocess.run([programs.find(driver), "-L"], capture_output=True, text=True).stdout
    names = set(re.findall(r"(?m)^(?:VALUE|FLAG) (\S+)", listed))
    assert names or driver == "riello_ser"  # which has none before NUT 2.8.3
    for name in names - OPTIONS.keys():
        Source("ups", ("port=auto", f"{name}=1"), use_ups_conf=False).load()
