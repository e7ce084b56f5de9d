"""This package is the `cbf-stan` command. `main` runs it, and turns errors into messages and exit statuses."""

import atexit
import functools
import gc
import io
import sys
import warnings
from collections.abc import Sequence

import click

from ..._core.errors import InputError, ReliabilityWarning, WorkFailed
from ..._results.text import as_text
from .commands import cli


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command with these arguments, or else those of the process, and return its exit status.

    The status is 0 if all is done, 1 if work failed, 2 for bad input, and 130 after Ctrl-C.
    """
    command_line = list(sys.argv[1:] if arguments is None else arguments)
    if arguments is None:  # the process ends with the command, and need not sweep its libraries' objects first
        atexit.register(gc.freeze)
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("always", ReliabilityWarning)
            tell_once = functools.cache(_tell)
            warnings.showwarning = lambda message, *_: tell_once(f"Warning: {message}")  # type: ignore[assignment]
            return int(cli.main(command_line, "cbf-stan", standalone_mode=False, obj=command_line) or 0)
    except click.ClickException as error:
        error.show()
        return error.exit_code
    except InputError as error:
        click.echo(f"Error: {error}", err=True)
        return 1 if isinstance(error, WorkFailed) else 2
    except OSError as error:
        _tell(f"Error: {error.strerror or error}")
        return 1
    except MemoryError:
        _tell("Error: there is not enough memory. Use fewer jobs, replicates or draws.")
        return 1
    except click.Abort:
        _tell("Interrupted.")
        return 130


def _tell(message: str) -> None:
    """Print a message on stderr, laid out as the results are."""
    click.echo(as_text([message]), err=True)
