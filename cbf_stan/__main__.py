"""`python -m cbf_stan` is `cbf-stan`."""

from ._commands.cli import main

if __name__ == "__main__":
    raise SystemExit(main())
