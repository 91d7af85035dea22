import re

import pytest

from nutbridge.battery import record
from nutbridge.cli.main import SUBCOMMANDS, main
from nutbridge.driver import loop
from nutbridge.link import trace
from nutbridge.nut import conf, server
from nutbridge.state import mapping
from tests.doc_tables import pages, regenerated
from tests.real import TOP
from tests.virtual import PROTOCOLS


@pytest.mark.parametrize("page", [TOP / "README.md", *pages()], ids=lambda page: page.name)
def test_tables_are_current_and_links_lead_somewhere(page):
    text = page.read_text()
    assert text == regenerated(text), "run 'make docs'"
    for link, anchor in re.findall(r"\]\((?!https:)([^)#]*)#?([^)]*)", text):
        target = page.parent / link if link else page
        assert target.exists()
        if anchor:
            headings = re.findall(r"(?m)^#+ (.*)", target.read_text().lower())
            assert anchor in [each.replace(" ", "-").replace("'", "") for each in headings]


def test_readme_lists_every_page():
    readme = (TOP / "README.md").read_text()
    assert all(f"({page.relative_to(TOP)})" in readme for page in pages())


@pytest.mark.parametrize("protocol", PROTOCOLS)
def test_protocol_page_has_every_command(protocol):
    text = (TOP / f"docs/protocols/{protocol}.md").read_text()
    assert [
        name for name in mapping.load_mapping(protocol).commands if f"`{name}" not in text
    ] == []


def test_manual_page_has_every_flag_and_subcommand():
    text = (TOP / "packaging/nutbridge.8").read_text()
    assert all(f" \\{option.opts[0]}" in text for option in main.params)
    assert all(f".B {name}\n" in text for name in SUBCOMMANDS)


def test_stated_limits_are_the_real_ones():
    text = (TOP / "docs/configuration.md").read_text()
    for limit in (
        f"| ups.conf | {conf.MAX_BYTES // 1024} KiB",
        f"| A mapping | {mapping.MAX_BYTES // 1024} KiB",
        f"| A battery's record | {record.MAX_BYTES // 1024} KiB",
        f"| A trace | {trace.MAX_BYTES // 1024**2} MiB",
        f"| A socket line | {server.MAX_LINE} bytes",
        f"| Socket clients | {server.MAX_CLIENTS}",
        f"| Output that a client has not read | {server.MAX_UNREAD // 1024} KiB",
        f"| Waiting commands | {loop.MAX_QUEUED}, for {loop.MAX_WAIT_SECONDS} s",
    ):
        assert limit in text


def test_first_simulator_example_works_when_pasted(nut):
    example = (TOP / "docs/simulators.md").read_text().split("```sh")[1].split("```")[0]
    nut.configure({})
    result = nut.run("sh", "-ec", example.replace("/tmp/ups", str(nut.flags / "ups")))
    assert (result.returncode, "ups.status: OL" in result.stdout) == (0, True)


def test_mapping_example_is_valid():
    example = (TOP / "docs/mappings.md").read_text().split("```toml")[1].split("```")[0]
    assert "ups.realpower" in mapping.parse_overlay("megatec", example.encode(), "x").variables
