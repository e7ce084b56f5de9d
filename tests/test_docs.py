"""The manual's code runs and prints what it shows, and its links and lists are whole."""

import doctest
import re
import shlex
import shutil

import pytest
from conftest import ROOT

import cbf_stan as cbf
from cbf_stan._commands.cli import main
from cbf_stan._commands.cli.commands import cli

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
each_page = pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(encoding="utf-8"), re.DOTALL | re.MULTILINE)


@pytest.mark.parametrize("page", [p for p in PAGES if blocks(p, "(?:pycon|console)")], ids=lambda page: page.name)
def test_code(page, request, tmp_path, monkeypatch, capsys):
    """`pycon` blocks are one doctest. `console` blocks are commands, and a `toml` block is their plan.toml."""
    if "E2696" in "".join(blocks(page, "(?:pycon|console|toml)")):
        for name in ("E1694.csv", "E2696.csv"):
            shutil.copy(request.getfixturevalue("data") / name, tmp_path)
    shutil.copytree(ROOT / "examples", tmp_path / "examples")
    (tmp_path / "plan.toml").write_text("".join(blocks(page, "toml")), encoding="utf-8")
    monkeypatch.chdir(tmp_path)
    flags, failures = doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE, []
    for block in blocks(page, "console"):
        command, _, shown = block.replace("\\\n", "").partition("\n")
        assert main(shlex.split(command.removeprefix("$ cbf-stan "))) == 0
        printed = capsys.readouterr().out
        assert not shown or doctest.OutputChecker().check_output(shown, printed, flags), printed
    test = doctest.DocTestParser().get_doctest("\n".join(blocks(page, "pycon")), {}, page.name, str(page), 0)
    doctest.DocTestRunner(optionflags=flags, verbose=False).run(test, out=failures.append)
    assert not failures, "".join(failures)


@each_page
def test_links_lead_somewhere(page):
    text = re.sub(r"```.*?```|`[^`]*`", "", page.read_text(encoding="utf-8"), flags=re.DOTALL)
    for target, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", text):
        file = page.parent / target if target else page
        assert file.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", file.read_text(encoding="utf-8"), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings]
    assert page == PAGES[0] or f"(docs/{page.name})" in PAGES[0].read_text(encoding="utf-8")


def test_the_reference_names_everything_public():
    text = (ROOT / "docs" / "api.md").read_text(encoding="utf-8")
    flags = {flag for command in cli.commands.values() for each in command.params for flag in each.opts}
    assert not [name for name in [*cbf.__all__, *cli.commands, *flags] if not re.search(rf"{name}\b", text)]
