"""What a working power cut does that its owner may not expect."""

from nutbridge.admin.doctor.finding import Findings, note, warning
from nutbridge.config.settings import Q1_FAMILY, Settings
from nutbridge.options import AUTO
from nutbridge.protocols.device import Plan


def of_the_return(plan: Plan, variables: dict[str, str]) -> Findings:
    if plan.returns:
        yield from of_the_restart(variables)


def of_the_restart(variables: dict[str, str]) -> Findings:
    if variables.get("ups.start.auto") == "no":
        yield warning(
            "the UPS's automatic restart is off, so its output may stay off when the mains returns",
            "switch it on at the UPS's panel, or with its maker's program",
        )


def of_the_cut(settings: Settings, plan: Plan) -> Findings:
    is_qs = settings.protocol.startswith("voltronic-qs")
    may_be_megatec = settings.protocol in (AUTO, *Q1_FAMILY) and not is_qs
    halts_sooner = settings.halt_after or settings.halt_below_charge or settings.halt_below_runtime
    if plan.delay and may_be_megatec and not halts_sooner:
        yield note(
            "some Megatec units, such as Falcon's, cut at once when the battery is low, whatever "
            "offdelay says; for other hosts to have that time, halt sooner with a halt_ option"
        )
    if plan.delay and not plan.returns and settings.protocol == "voltronic-qs":
        yield note("in an outage, a QS unit that is to stay off may cut at once")
    if plan.returns and not settings.ignoresab:
        yield note(
            "shutdown.stayoff from upscmd halts this host, whose halt then orders the UPS to "
            "return; to stay off, stop upsmon first"
        )
