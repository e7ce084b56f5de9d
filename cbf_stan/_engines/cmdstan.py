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
                output_dir=folder,
                sig_figs=17,
                show_progress=False,
            )
            return list(fit.column_names), fit.draws().swapaxes(0, 1)
        except (RuntimeError, ValueError, OSError) as error:
            raise RuntimeError(_complaints(folder) or str(error)) from None


def _write_inits(density: Density, points: np.ndarray, folder: Path) -> str | list[str]:
    """A file of parameter values for each chain: CmdStan takes no unconstrained start."""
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


def _complaints(folder: Path) -> str:
    """Stan's own account of a failure. cmdstanpy's cites files that are about to be deleted."""
    console = "\n".join(path.read_text(errors="replace") for path in sorted(folder.glob("*stdout*.txt")))
    found = re.findall(r"(?m)^.*(?:Exception|[Ee]rror|failed|evaluates to|not finite|improper).*$", console)
    lines = dict.fromkeys(re.sub(r" \(in '.*", "", line).strip() for line in reversed(found))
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
