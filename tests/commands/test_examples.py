"""The files that ship for the manual's examples, and the command that copies them."""

import runpy
import tomllib

import pandas as pd
from helpers import ROOT

from cbf_stan._commands.cli import main
from cbf_stan._commands.examples import DEMO, shipped_files


def test_the_trials_are_what_the_script_simulates():
    tables = runpy.run_path(str(ROOT / "examples" / "demo_trial.py"))["tables"]()
    assert set(tables) == {file.stem for file in DEMO.glob("*.csv")}
    for stem, table in tables.items():
        shipped = pd.read_csv(DEMO / f"{stem}.csv", keep_default_na=False)
        assert shipped.to_dict("list") == table.to_dict("list")


def test_the_wheel_lists_every_program():
    settings = tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))
    included = settings["tool"]["hatch"]["build"]["targets"]["wheel"]["force-include"]
    names = [file.name for file in shipped_files() if file.suffix == ".stan"]
    assert names and [included.get(f"examples/{name}") for name in names] == [f"cbf_stan/demo/{name}" for name in names]


def test_every_file_is_copied_and_a_second_run_copies_none(tmp_path, capsys):
    folder = tmp_path / "my folder" / "trials"
    assert main(["examples", str(folder)]) == 0
    assert {file.name: file.read_bytes() for file in folder.iterdir()} == {
        file.name: file.read_bytes() for file in shipped_files()
    }
    capsys.readouterr()
    assert main(["examples", str(folder)]) == 0
    printed = capsys.readouterr().out
    assert "Copied 0 of" in printed and "differ" not in printed


def test_a_user_s_files_are_kept_and_named(tmp_path, capsys):
    (tmp_path / "current.csv").write_text("mine")
    (tmp_path / "weibull.stan").mkdir()
    assert main(["examples", str(tmp_path)]) == 0
    assert (tmp_path / "current.csv").read_text() == "mine" and (tmp_path / "historical.csv").is_file()
    assert "were kept: current.csv, weibull.stan." in capsys.readouterr().out


def test_a_file_is_not_a_folder(tmp_path, capsys):
    (tmp_path / "taken").touch()
    assert main(["examples", str(tmp_path / "taken")]) == 2
    assert "Cannot make the folder" in capsys.readouterr().err
