"""Ways in which particular releases of NUT miss a shutdown, or start a needless one."""

from nutbridge.admin import installation, releases
from nutbridge.admin.doctor.finding import Findings, failure, note, warning
from nutbridge.admin.installation import Installation
from nutbridge.admin.programs import INSTALL_NUT
from nutbridge.config.source import Config
from nutbridge.nut import conf

_USUAL_OFFDURATION = "30"
_IGNORE_NAME = "NUT_IGNORE_CHECKPROCNAME"
_TRUE = ("true", "TRUE", "True", "on", "yes", "1")


def version_traps(nut: Installation, config: Config, version: tuple[int, ...] | None) -> Findings:
    if version is None:
        yield failure("upsd is missing", INSTALL_NUT)
        return
    release = ".".join(map(str, version))
    if version < releases.TRACKS_COMMANDS:
        yield note(f"{release} cannot tell a client whether a command worked; see the driver's log")
    if version < releases.KNOWS_CAL and config.settings.report_cal:
        yield warning(
            f"upsmon {release} ignores CAL, so a test that ends at low battery halts the host",
            "remove report_cal from ups.conf",
        )
    if releases.KNOWS_CAL <= version < releases.FORGETS_CAL and config.settings.report_cal:
        yield failure(
            f"after one CAL, upsmon {release} ignores a low battery until it is restarted",
            "remove report_cal from ups.conf",
        )
    if releases.HALTS_ON_SILENCE <= version < releases.WAITS_ON_SILENCE_IN_AN_OUTAGE:
        yield note(f"upsmon {release} halts at once if the driver restarts during an outage")
    if version >= releases.HALTS_ON_SILENCE:
        yield note(f"upsmon {release} halts at once if the driver restarts during BYPASS or OFF")
        yield from _off_alone(nut, config, release)
    if nut.value("nut.conf", _IGNORE_NAME) not in (None, *_TRUE):
        yield warning(
            f"with this {_IGNORE_NAME}, upsdrvctl from 2.8.3 on cannot stop the driver",
            "make it true in nut.conf, or remove the line",
        )
    if version >= (2, 8, 3):
        yield from _since_2_8_3(nut, config.name, release)


def _off_alone(nut: Installation, config: Config, release: str) -> Findings:
    mapping = config.mapping
    seconds = nut.value("upsmon.conf", "OFFDURATION") or _USUAL_OFFDURATION
    may_be_off = mapping is None or any(flag.status == "OFF" for flag in mapping.flags.values())
    if may_be_off and not seconds.startswith("-"):
        yield note(
            f"upsmon {release} halts once the UPS has shown OFF for {seconds} s, even on mains; "
            "if this host has other power, put OFFDURATION -1 in upsmon.conf"
        )


def _since_2_8_3(nut: Installation, name: str, release: str) -> Findings:
    if nut.value("upsmon.conf", "ALARMCRITICAL") != "0":
        yield warning(
            f"upsmon {release} halts at once if the driver restarts during any ALARM",
            "put ALARMCRITICAL 0 in upsmon.conf",
        )
    if not (
        installation.PACKAGED_GENERATOR.exists()
        or nut.drop_in(name, "nutbridge.conf").exists()
        or nut.value("nut.conf", _IGNORE_NAME) is not None
    ):
        yield warning(
            f"upsdrvctl {release} refuses to stop a driver whose process is named python",
            "put NUT_IGNORE_CHECKPROCNAME=true in nut.conf",
        )
    if conf.value(nut.sections("ups.conf")[name], "sdorder") not in (None, "0", "-1"):
        yield failure(f"upsdrvctl {release} cuts the power for sdorder 0 alone", "remove sdorder")
