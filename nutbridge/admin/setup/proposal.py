"""All that one run of setup would do for a section, judged before any of it is done."""

from typing import NamedTuple

from nutbridge.admin.doctor.time_budget import full_runtime
from nutbridge.admin.room import host_list
from nutbridge.admin.room.remote_ups import SECONDARY_USER
from nutbridge.admin.services import Services
from nutbridge.admin.setup import poweroff_wait, survey
from nutbridge.admin.setup.changes import Change
from nutbridge.admin.setup.choosing import Choice
from nutbridge.admin.setup.final_delay import BatteryTooShort, wait_for_the_hosts
from nutbridge.admin.setup.judging import refuse_if_harmful, why_never_halting
from nutbridge.admin.setup.plan import Standalone, Wishes
from nutbridge.admin.setup.serving import Invitation, Reach, Serving
from nutbridge.errors import NutbridgeError
from nutbridge.nut import conf


class Proposal(NamedTuple):
    """The changes to show to the owner, and what is to be said with them."""

    changes: list[Change]
    invitation: Invitation | None
    why_no_wait: str | None  # for the other hosts


def for_a_section(plan: Standalone, choice: Choice, wishes: Wishes, reach: Reach) -> Proposal:
    """Raises NutbridgeError if the result would do harm."""
    name = choice.section
    plan.protect_with(name, wishes)
    invitation, drop_ins = None, []
    if reach.opens or reach.closes:
        serving = Serving(plan, name)
        if reach.opens:
            invitation = serving.open(reach.addresses, reach.nas)
            _come_back_without_a_cut(plan, name)
        else:
            serving.close()
        drop_ins = list(serving.drop_in())
    why_no_wait = None if reach.closes else _wait_or_say_why_not(plan, name, wishes)
    changes = [*plan.changes_for(name), *drop_ins]
    spared = [name] if wishes.watch_only else []
    plan.notes += refuse_if_harmful(plan.nut, changes, spared=spared, is_redundant=wishes.redundant)
    if changes and (wishes.redundant or wishes.watch_only):
        _refuse_to_rest_on_the_silent(plan, changes, choice)
    return Proposal(changes, invitation, why_no_wait)


def _come_back_without_a_cut(plan: Standalone, name: str) -> None:
    with plan.as_if_written():
        outlook = survey.outlook_of(name)
    if outlook and outlook.cannot_cut:
        poweroff_wait.arrange(plan, full_runtime(outlook.variables))


def _wait_or_say_why_not(plan: Standalone, name: str, wishes: Wishes) -> str | None:
    try:
        wait_for_the_hosts(plan)
    except BatteryTooShort as error:
        if wishes.halt_below_runtime:
            raise NutbridgeError(f"nothing was changed, since {error}") from None
        return str(error)
    limit = conf.value(plan.sections[name], "halt_below_runtime")
    if wishes.halt_below_runtime and limit != str(wishes.halt_below_runtime):
        raise NutbridgeError(
            "nothing was changed, since that leaves the battery too short for the hosts that are "
            f"listed; halt_below_runtime = {limit} would do"
        )
    return None


def _refuse_to_rest_on_the_silent(plan: Standalone, changes: list[Change], choice: Choice) -> None:
    def is_silent(name: str) -> bool:
        if name == choice.section:
            return choice.is_lost
        return survey.is_silent(Services(plan.nut), name)

    if problem := why_never_halting(plan.nut, changes, is_silent):
        raise NutbridgeError(f"nothing was changed, since {problem}; mend or --remove that first")


def for_a_removal(plan: Standalone, name: str) -> list[Change]:
    """With the last section goes what --serve had opened."""
    nut, services, drop_ins = plan.nut, Services(plan.nut), []
    if list(plan.sections) == [name] and SECONDARY_USER in nut.sections("upsd.users"):
        serving = Serving(plan, name)
        serving.close()
        drop_ins = list(serving.drop_in())
    elif len(services.upsmons(name)) > 1 or host_list.path_of(nut).exists():
        plan.notes.append(f"The other hosts on [{name}] will not hear of its outages any more.")
    changes = [*plan.removal(name), *drop_ins]
    refuse_if_harmful(nut, changes, removed=name)
    if problem := why_never_halting(nut, changes, lambda each: survey.is_silent(services, each)):
        plan.notes.append(f"{problem}.")
    return changes
