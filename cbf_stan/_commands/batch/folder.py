"""One analysis' folder. It is finished only once its receipt, written last, vouches for every file."""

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


def _hash(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()


@dataclass(frozen=True)
class Folder:
    path: Path

    def check(self) -> None:
        if self.path.is_symlink() or self.path.is_file():
            raise InputError(f"{self.path} is a file or a link, and not a folder. Remove it, or rename the analysis.")
        version = self._receipt().get("format_version", 0)
        if isinstance(version, int) and version > FORMAT_VERSION:
            raise InputError(f"{self.path} was written by a newer cbf_stan. Upgrade, or choose another folder.")

    def _receipt(self) -> dict[str, Any]:
        try:
            return dict(json.loads((self.path / _RECEIPT).read_bytes()))
        except (OSError, ValueError, TypeError):
            return {}

    def finished_row(self, fingerprint: str) -> dict[str, Any] | None:
        receipt = self._receipt()
        try:
            if receipt["fingerprint"] != fingerprint or receipt["row_hash"] != _hash(
                json_text(receipt["row"]).encode()
            ):
                return None
            whole = all(_hash((self.path / name).read_bytes()) == known for name, known in receipt["files"].items())
        except (OSError, KeyError, AttributeError):
            return None
        return dict(receipt["row"]) if whole else None

    def retire(self) -> None:
        """Move results that no longer answer the plan to a new folder inside "outdated"."""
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
