"""Every directive in NUT's files is examined, or known to be harmless, or else a warning."""

import re
from collections.abc import Callable, Iterator
from typing import NamedTuple

from nutbridge.admin import upssched
from nutbridge.admin.doctor.finding import Finding, Findings, failure, warning
from nutbridge.admin.installation import Installation
from nutbridge.config.source import our_sections
from nutbridge.errors import suggest
from nutbridge.nut import conf
from nutbridge.nut.words import Line


class Rule(NamedTuple):
    """Doctor vouches for a directive whose words, joined by spaces, pass `holds`."""

    holds: Callable[[str], object]
    doubt: str = ""  # what may happen otherwise
    fix: str = "remove that line"
    report: Callable[[str, str], Finding] = warning


def _matching(pattern: str, doubt: str, fix: str = "remove that line") -> Rule:
    return Rule(re.compile(pattern, re.IGNORECASE).fullmatch, doubt, fix)


def _between(least: int, most: int, doubt: str) -> Rule:
    def holds(text: str) -> bool:
        return bool(re.fullmatch(r"-?\d{1,9}", text)) and least <= int(text) <= most

    return Rule(holds, doubt, f"give a whole number from {least} to {most}, or remove the line")


def _never(text: str) -> bool:
    return False


_DAY_SECONDS = 86400
_HARMLESS = Rule(lambda text: True)
_EXAMINED = _HARMLESS  # by a check of its own
_MISREAD = "NUT may read it as another number"
_COUNT = _matching(r"\d{1,9}", _MISREAD, "give a whole number alone, with no unit and no '='")
_SWITCH = _matching("[01]", _MISREAD, "give 0 or 1")
_TLS_DOUBT = "doctor cannot check TLS, and if that fails, upsmon sees no outage"
_TLS_FIX = "remove it, unless upsd serves other hosts, or prove it with 'upsmon -c fsd'"
_TLS, _NO_TLS = Rule(_never, _TLS_DOUBT, _TLS_FIX), _matching("0", _TLS_DOUBT, _TLS_FIX)
_PLAIN = "([^%]|%%)*+"  # text, to printf
_START_DELAY = _between(30, _DAY_SECONDS, "the halt may go on before the power cut has been sent")

RULES: dict[str, dict[str, Rule]] = {
    "upsmon.conf": {
        **dict.fromkeys(("MONITOR", "MINSUPPLIES", "SHUTDOWNCMD", "POWERDOWNFLAG"), _EXAMINED),
        **dict.fromkeys(("RUN_AS_USER", "NOTIFYCMD", "NOTIFYFLAG"), _EXAMINED),
        **dict.fromkeys(("HOSTSYNC", "FINALDELAY", "OBLBDURATION"), _COUNT),
        **dict.fromkeys(("POLLFREQ", "POLLFREQALERT"), _between(1, _DAY_SECONDS, _MISREAD)),
        "DEADTIME": _between(2, _DAY_SECONDS, "upsmon may halt the host in any outage"),
        "OFFDURATION": _between(-1, _DAY_SECONDS, _MISREAD),
        "ALARMCRITICAL": _SWITCH,
        "OVERDURATION": _matching(r"-\d+", "upsmon may halt the host on an overload"),
        "SHUTDOWNEXIT": _matching("yes|true|on|0", "upsmon may stay, and hold up the halt"),
        "NOTIFYMSG": _matching(
            rf"{_PLAIN}(%s{_PLAIN})?|(ALARM|OTHER|NOTOTHER){_PLAIN}%s{_PLAIN}%s{_PLAIN}",
            "upsmon may crash just when it has something to report",
            "write a percent sign as %%, and use no more %s than NUT's own message has",
        ),
        **dict.fromkeys(("RBWARNTIME", "NOCOMMWARNTIME", "DEBUG_MIN"), _HARMLESS),
        "POLLFAIL_LOG_THROTTLE_MAX": _HARMLESS,
        **dict.fromkeys(("FORCESSL", "CERTVERIFY"), _NO_TLS),
        **dict.fromkeys(("CERTPATH", "CERTFILE", "CERTIDENT", "CERTHOST"), _TLS),
    },
    "upsd.conf": {
        "LISTEN": _matching(r"\S+( \d{1,5})?", "upsd may not start", "write LISTEN ADDRESS PORT"),
        "STATEPATH": _EXAMINED,
        "MAXAGE": _between(5, 60, "upsd may drop good data, or serve that of a driver that hangs"),
        "MAXCONN": _between(32, 1024, "upsd may shut upsmon out, or refuse to start"),
        **dict.fromkeys(("TRACKINGDELAY", "DATAPATH", "DEBUG_MIN", "DISABLE_WEAK_SSL"), _HARMLESS),
        **dict.fromkeys(("ALLOW_NO_DEVICE", "ALLOW_NOT_ALL_LISTENERS"), _HARMLESS),
        **dict.fromkeys(("CERTFILE", "CERTPATH", "CERTIDENT", "CERTREQUEST"), _TLS),
    },
    "upsd.users": {
        "password": _matching("= .+", "upsd skips the line", "write 'password = PASSWORD'"),
        "upsmon": _matching(
            "(= )?(primary|master|secondary|slave)", "upsd grants nothing", "write 'upsmon primary'"
        ),
        **dict.fromkeys(("actions", "instcmds", "allowfrom"), _HARMLESS),
    },
    # Before its first section. The driver itself refuses what it does not know in a section.
    "ups.conf": {
        **dict.fromkeys(("driverpath", "statepath", "chroot", "user", "group"), _EXAMINED),
        **dict.fromkeys(("pollinterval", "debug_min"), _EXAMINED),
        "maxstartdelay": _START_DELAY,
        "maxretry": _between(1, 1000, "upsdrvctl may not start the driver"),
        "nowait": Rule(_never, "the host is off before the power cut is sent", report=failure),
        **dict.fromkeys(("retrydelay", "synchronous", "LIBUSB_DEBUG"), _HARMLESS),
        **dict.fromkeys(("reconnect_max_tries", "reconnect_report_freq"), _HARMLESS),
    },
    "nut.conf": {
        **dict.fromkeys(("MODE", "POWEROFF_WAIT", "NUT_IGNORE_CHECKPROCNAME"), _EXAMINED),
        "NUTBRIDGE_REDUNDANT": _EXAMINED,
        "UPSD_OPTIONS": _matching(r"( *(-u *\w\S*|-D+))* *", "upsd may not start, or not serve"),
        "UPSMON_OPTIONS": _matching(r"( *-D+)* *", "upsmon may not start, or not halt the host"),
        **dict.fromkeys(
            ("ALLOW_NO_DEVICE", "ALLOW_NOT_ALL_LISTENERS", "POWEROFF_QUIET"), _HARMLESS
        ),
        **dict.fromkeys(("NUT_DEBUG_LEVEL", "NUT_DEBUG_PID", "NUT_DEBUG_PROCNAME"), _HARMLESS),
        **dict.fromkeys(("NUT_DEBUG_SYSLOG", "NUT_QUIET_INIT_UPSNOTIFY"), _HARMLESS),
    },
    "upssched.conf": {
        **dict.fromkeys(("CMDSCRIPT", "PIPEFN", "LOCKFN"), _EXAMINED),
        "AT": _matching(
            r"\S+ \S+ (START-TIMER(-SHARED)? \S+ \d{1,9}|(CANCEL-TIMER|EXECUTE) .+)",
            "upssched may do nothing, or act at another time",
            "write a timer's time as whole seconds, with no unit",
        ),
        "DEBUG_MIN": _HARMLESS,
    },
}
# In a section of ours, those that upsdrvctl acts on.
SECTION_RULES = {
    "maxstartdelay": _START_DELAY,
    "maxretry": RULES["ups.conf"]["maxretry"],
    "sdorder": _matching(r"\d{1,3}|-1", "the power cut may be kept from this UPS"),
}
_ONE_WORD = ("SHUTDOWNCMD", "POWERDOWNFLAG", "RUN_AS_USER", "NOTIFYCMD", "MINSUPPLIES")


class _Directive(NamedTuple):
    place: str
    key: str
    words: list[str]


def vouch(nut: Installation) -> Findings:
    uses_upssched = upssched.is_in_use(nut)
    for file, rules in RULES.items():
        if file != "upssched.conf" or uses_upssched:
            for each in _directives(nut, file):
                yield from _judge(each, rules)
    sections = nut.sections("ups.conf")
    for name in our_sections(sections):
        for line in sections[name]:
            match line.words:
                case [key, "=", *words] if key in SECTION_RULES:
                    directive = _Directive(f"ups.conf:{line.number}", key, words)
                    yield from _judge(directive, SECTION_RULES)


def _directives(nut: Installation, file: str) -> Iterator[_Directive]:
    if file == "nut.conf":
        for key, text in nut.nut_conf().values.items():
            yield _Directive(file, key, [text])
        return
    for section, lines in nut.sections(file).items():
        if file == "ups.conf" and section != conf.GLOBAL:
            continue
        for line in lines:
            if not line.problem:  # which is reported already
                yield _as_nut_reads_it(file, line)


def _as_nut_reads_it(file: str, line: Line) -> _Directive:
    key, *words = line.words
    if file == "ups.conf":
        if words and words[0] == "=":
            del words[0]
    elif file == "upsd.users":
        key = key.lower()
    elif key.upper() == "DEBUG_MIN":  # the one key of the other files that may be in any case
        key = key.upper()
    return _Directive(f"{file}:{line.number}", key, words)


def _judge(directive: _Directive, rules: dict[str, Rule]) -> Findings:
    """A value is never shown, since it may be a password."""
    place, key, words = directive
    if not (rule := rules.get(key)):
        looks_like_one = re.fullmatch(r"[A-Za-z_.]{1,30}", key) and (words or "ups.conf" in place)
        shown = key if looks_like_one else "this line"
        yield warning(
            f"{place}: doctor does not know what {shown} does here, and NUT may skip it",
            suggest(shown, rules, "correct or remove it"),
        )
    elif not rule.holds(" ".join(words)):
        yield rule.report(f"{place}: with this {key}, {rule.doubt}", rule.fix)
    elif key in _ONE_WORD and len(words) > 1 and words[0] != "=":
        yield warning(
            f"{place}: NUT may keep only the first word after {key}",
            "put the whole value in double quotes",
        )
