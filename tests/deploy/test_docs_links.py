import re

import pytest

from tests.servers import ROOT

PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md"))]


def prose(page):
    return re.sub(r"^ *```.*?^ *```", "", page.read_text(), flags=re.MULTILINE | re.DOTALL)


def links(page):
    """Each relative link, as a path and an anchor."""
    targets = re.findall(r"]\(([^)\s]+)\)", re.sub(r"`[^`\n]*`", "", prose(page)))
    parts = (target.partition("#") for target in targets if not re.match(r"[a-z]+:", target))
    return [((page.parent / path).resolve() if path else page, anchor) for path, _, anchor in parts]


def anchors(page):
    headings = re.findall(r"^#+ (.*)$", prose(page), re.MULTILINE)
    return {re.sub(r"[^\w\- ]", "", heading.lower()).replace(" ", "-") for heading in headings}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_relative_links_resolve(page):
    broken = [
        f"{path}#{anchor}"
        for path, anchor in links(page)
        if not (path.exists() and path.is_relative_to(ROOT)) or (anchor and anchor not in anchors(path))
    ]
    assert broken == []


def test_pages_that_code_and_configuration_name_exist():
    folders = ("config", "deploy", "planner", "systemd")
    files = [
        path
        for folder in folders
        for path in (ROOT / folder).rglob("*")
        if path.suffix in (".py", ".yaml", ".yml", ".service")
    ]
    named = {name.decode() for path in files for name in re.findall(rb"docs/[\w/-]+\.md", path.read_bytes())}
    assert [name for name in named if not (ROOT / name).exists()] == []
