"""Writing a plan of simulated trials, and looking at what a batch has stored."""

from benchmarks.cases import arms

DEFAULTS = """
[defaults]
historical = "data/old.csv"
formula = "y ~ x"
family = "logistic"
grid = ["Beta(6, 0.5)", "Beta(0.5, 6)"]
replicates = 200
draws = 500
"""


def write_plan(folder, count, defaults=DEFAULTS):
    (folder / "data").mkdir(parents=True, exist_ok=True)
    arms((22, 60), (13, 60)).to_csv(folder / "data" / "old.csv", index=False)
    for index in range(count):
        arms((18, 50), (9 + index % 3, 48 + index)).to_csv(folder / "data" / f"{index}.csv", index=False)
    analyses = (f'[[analysis]]\nname = "trial-{index}"\ncurrent = "data/{index}.csv"\n' for index in range(count))
    (folder / "plan.toml").write_text(defaults + "".join(analyses))
    return folder / "plan.toml"


def results(folder):
    return {str(file.relative_to(folder)): file.read_bytes() for file in folder.glob("*/*.npz")}


def receipts(folder):
    return {file.parent.name: file.stat().st_mtime_ns for file in folder.glob("*/receipt.json")}
