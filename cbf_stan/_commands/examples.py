"""This module finds and copies the simulated trials and the Stan programs that the manual's examples use."""

from pathlib import Path

from .._work.files import make_folder, write_atomically

DEMO = Path(__file__).parents[1] / "demo"
"""The folder of the simulated trials."""


def shipped_files() -> list[Path]:
    """Return the paths of the simulated trials, then those of the Stan programs."""
    # A wheel has the programs beside the trials, and a checkout has them in examples/.
    programs = sorted(DEMO.glob("*.stan")) or sorted((DEMO.parents[1] / "examples").glob("*.stan"))
    return [*sorted(DEMO.glob("*.csv")), *programs]


def copy_examples(path: str) -> str:
    """Write the files that the folder lacks, and return a message that says what was done."""
    folder = make_folder(path)
    copied, kept = 0, []
    files = shipped_files()
    for source in files:
        target, content = folder / source.name, source.read_bytes()
        if not (target.exists() or target.is_symlink()):
            write_atomically(target, content)
            copied += 1
        elif not target.is_file() or target.read_bytes() != content:
            kept.append(source.name)
    account = f"Copied {copied} of {len(files)} files to {folder}: simulated trials and Stan programs."
    if kept:
        return f"{account}\nThese were there already, differ from the package's, and were kept: {', '.join(kept)}."
    return account if copied == len(files) else f"{account} The rest were there already."
