"""This module makes Ctrl-C reliable while stanli samples.

stanli replaces the handler of SIGINT with one that sets a flag, and its sampler polls that flag. It drops a signal that
comes after the last poll, which in a short fit is a good share of them. It also stops for a signal that the process was
told to ignore.
"""

import functools
import signal
from typing import Any


@functools.cache
def keep_interrupts(stanli: Any) -> None:
    """Make stanli raise `KeyboardInterrupt` for every Ctrl-C during a fit, unless the process ignores that signal."""

    class Watch(stanli._InterruptWatch):  # noqa: SLF001
        def __enter__(self) -> Any:
            return self if signal.getsignal(signal.SIGINT) is signal.SIG_IGN else super().__enter__()

        def __exit__(self, *exception: object) -> None:
            super().__exit__(*exception)
            if self.tripped:
                self.raise_interrupt()

    stanli._InterruptWatch = Watch  # noqa: SLF001
