"""The manual's code runs and prints what it shows, and its links and lists are whole."""

import doctest
import re
import shlex

import pytest
from helpers import ROOT

import cbf_stan as cbf
from cbf_stan._commands.cli import main
from cbf_stan._commands.cli.commands import cli

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
each_page = pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)


def blocks(page, languages):
    """Each as its language and its text, in the page's order."""
    return re.findall(rf"^```({languages})\n(.*?)^```", page.read_text(encoding="utf-8"), re.DOTALL | re.MULTILINE)


@pytest.mark.parametrize("page", [p for p in PAGES if blocks(p, "pycon|console")], ids=lambda page: page.name)
def test_code(page, tmp_path, monkeypatch, capsys):
    """As a reader would, in an empty folder: `pycon` is one session, `console` is commands, and `toml` is plan.toml."""
    monkeypatch.chdir(tmp_path)
    flags, names, failures = doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE, {}, []
    for language, block in blocks(page, "pycon|console|toml"):
        if language == "toml":
            (tmp_path / "plan.toml").write_text(block, encoding="utf-8")
        elif language == "pycon":
            test = doctest.DocTestParser().get_doctest(block, names, page.name, str(page), 0)
            doctest.DocTestRunner(optionflags=flags, verbose=False).run(test, out=failures.append, clear_globs=False)
            names = test.globs
        else:
            for step in re.split(r"^\$ ", block.replace("\\\n", ""), flags=re.MULTILINE)[1:]:
                command, _, shown = step.partition("\n")
                program, *arguments = shlex.split(command)
                status = main(arguments)
                printed, told = capsys.readouterr()
                assert program == "cbf-stan" and status == 0 and "Warning:" not in told, told
                assert not shown or doctest.OutputChecker().check_output(shown, printed, flags), printed
    assert not failures, "".join(failures)


@pytest.mark.parametrize("page", [p for p in PAGES if p.name != "paper.md"], ids=lambda page: page.name)
def test_no_example_escapes_the_test(page):
    """Only the paper's page may need files that do not ship."""
    assert not blocks(page, "python|py")
    assert not [
        block for _, block in blocks(page, "sh|bash|shell") if re.search("^(\\$ )?cbf-stan ", block, re.MULTILINE)
    ]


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
