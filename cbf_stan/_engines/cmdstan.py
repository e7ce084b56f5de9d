"""Sampling through cmdstanpy, with only the calls that its versions 1.3 and 2 share."""

import contextlib
import json
import logging
import re
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from . import toolchain
from .density import Density
from .settings import SamplerOutput, Settings


def sample(source: str, density: Density, settings: Settings) -> SamplerOutput:
    """Run CmdStan's NUTS on a program's source with the density's data, and return its columns and draws.

    A failure to sample raises RuntimeError, with Stan's own message if it gave one.
    """
    import cmdstanpy

    with _quiet(), toolchain.scratch() as name:
        executable = toolchain.executable(source)
        folder = Path(name)
        (folder / "data.json").write_text(density.json)
        inits = None if settings.inits is None else _write_inits(density, settings.inits, folder)
        try:
            fit = cmdstanpy.CmdStanModel(exe_file=executable).sample(
                data=str(folder / "data.json"),
                chains=settings.chains,
                parallel_chains=settings.jobs,
                force_one_process_per_chain=True,
                seed=settings.seed,
                inits=inits,
                iter_warmup=settings.warmup,
                iter_sampling=settings.draws,
                adapt_engaged=settings.warmup > 0,
                adapt_delta=settings.adapt_delta if settings.warmup else None,
                max_treedepth=settings.max_depth,
                metric="unit_e" if settings.unit_metric else None,
                step_size=settings.step_size,
                output_dir=folder,
                sig_figs=17,
                show_progress=False,
            )
            return list(fit.column_names), fit.draws().swapaxes(0, 1)
        except (RuntimeError, ValueError, OSError) as error:
            raise RuntimeError(_failure_message(folder) or str(error)) from None


def _write_inits(density: Density, points: np.ndarray, folder: Path) -> str | list[str]:
    """Write each chain's starting values to a file in `folder`, and return the paths, or the path if there is one.

    `points` (chains, dimension) are unconstrained. The files hold parameter values, since CmdStan takes no
    unconstrained start.
    """
    columns: dict[str, list[int]] = {}
    shapes = {}
    for column, name in enumerate(density.names()):
        variable, _, indices = name.partition("[")
        columns.setdefault(variable, []).append(column)
        # A variable's last element has the highest of each index.
        shapes[variable] = [int(index) for index in re.findall(r"\d+", indices)]
    paths = []
    for chain, row in enumerate(density.constrain(points)):
        values = {name: row[columns[name]].reshape(shapes[name], order="F").tolist() for name in columns}
        path = folder / f"init_{chain}.json"
        path.write_text(json.dumps(values))
        paths.append(str(path))
    return paths if len(paths) > 1 else paths[0]


def _failure_message(folder: Path) -> str:
    """Return the last five distinct error lines in the console output that CmdStan left in `folder`.

    cmdstanpy's own message cites files that are about to be deleted.
    """
    console = "\n".join(path.read_text(errors="replace") for path in sorted(folder.glob("*stdout*.txt")))
    errors = re.findall(r"(?m)^.*(?:Exception|[Ee]rror|failed|evaluates to|not finite|improper).*$", console)
    lines = dict.fromkeys(re.sub(r" \(in '.*", "", line).strip() for line in reversed(errors))
    return " ".join(reversed(list(lines)[:5]))


@contextlib.contextmanager
def _quiet() -> Iterator[None]:
    """Drop cmdstanpy's log. Each call adds its own filter, so calls in several threads can overlap."""
    logger, drop = logging.getLogger("cmdstanpy"), lambda record: False
    logger.addFilter(drop)
    try:
        yield
    finally:
        logger.removeFilter(drop)
