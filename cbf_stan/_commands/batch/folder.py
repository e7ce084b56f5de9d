"""This module keeps one analysis' folder, which is finished only once its receipt vouches for every file.

The receipt is written last. It holds the fingerprint of all that the results depend on, the hash of each file, and the
analysis' row in the batch's summary.
"""

import hashlib
import json
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from ..._core.errors import InputError
from ..._work.files import json_text, make_folder, write_atomically
from ..output import FORMAT_VERSION

REPORT = "report.html"
_RECEIPT = "receipt.json"
_FILES = (
    _RECEIPT,
    REPORT,
    "calibrate.json",
    "fit.json",
    "calibration.npz",
    "calibration.csv",
    "posterior.npz",
    "posterior.csv",
    "contrasts.csv",
)
"""Every file that a finished analysis may have."""


def _hash(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()


@dataclass(frozen=True)
class Folder:
    """The folder of one analysis in a batch. It need not exist yet."""

    path: Path

    def check(self) -> None:
        """Refuse a path that is a file or a link, or a folder that a newer cbf_stan wrote."""
        if self.path.is_symlink() or self.path.is_file():
            raise InputError(f"{self.path} is a file or a link, and not a folder. Remove it, or rename the analysis.")
        version = self._receipt().get("format_version", 0)
        if isinstance(version, int) and version > FORMAT_VERSION:
            raise InputError(f"{self.path} was written by a newer cbf_stan. Upgrade, or choose another folder.")

    def _receipt(self) -> dict[str, Any]:
        """Return the receipt, or an empty dict if it is missing or unreadable."""
        try:
            return dict(json.loads((self.path / _RECEIPT).read_bytes()))
        except (OSError, ValueError, TypeError):
            return {}

    def finished_row(self, fingerprint: str) -> dict[str, Any] | None:
        """Return the summary's row if the receipt has this fingerprint and all files are intact, or else None."""
        receipt = self._receipt()
        try:
            if receipt["fingerprint"] != fingerprint or receipt["row_hash"] != _hash(
                json_text(receipt["row"]).encode()
            ):
                return None
            intact = all(
                _hash((self.path / name).read_bytes()) == stored_hash for name, stored_hash in receipt["files"].items()
            )
        except (OSError, KeyError, AttributeError):
            return None
        return dict(receipt["row"]) if intact else None

    def retire(self) -> None:
        """Move results that no longer answer the plan to a new folder inside "outdated", and delete partial files."""
        stale = [name for name in _FILES if (self.path / name).exists()]
        if stale:
            count = 1
            while (place := self.path / "outdated" / str(count)).exists():
                count += 1
            for name in stale:
                (self.path / name).replace(make_folder(place) / name)
        for torn in self.path.glob(".*.partial"):
            torn.unlink()

    def finish(self, fingerprint: str, row: dict[str, Any], files: dict[str, bytes]) -> None:
        """Write the files, and then the receipt that marks the analysis as finished."""
        for name, content in files.items():
            write_atomically(self.path / name, content)
        receipt = {
            "format_version": FORMAT_VERSION,
            "fingerprint": fingerprint,
            "files": {name: _hash(content) for name, content in files.items()},
            "row": row,
            "row_hash": _hash(json_text(row).encode()),
        }
        write_atomically(self.path / _RECEIPT, json_text(receipt))
