"""Files of published data: found in a local folder or downloaded, and always verified."""

import hashlib
import os
from dataclasses import dataclass
from pathlib import Path

_HOST = "https://raw.githubusercontent.com"

Folder = str | os.PathLike[str] | None


@dataclass(frozen=True)
class RemoteFile:
    """A file at a pinned commit; ``folder`` is ``owner/repository/commit/path``."""

    folder: str
    name: str
    sha256: str

    @property
    def url(self) -> str:
        """Where the file is published."""
        return f"{_HOST}/{self.folder}/{self.name}"

    def fetch(self, data_home: Folder) -> Path:
        """Return the local copy, after downloading it if there is none."""
        default = os.environ.get("CHOICEMODELS_DATA_HOME", "~/choicemodels_data")
        path = Path(default if data_home is None else data_home).expanduser() / self.name
        if not path.exists():
            self._download(path)
        if hashlib.sha256(path.read_bytes()).hexdigest() != self.sha256:
            raise OSError(
                f"{path} is not the published file: its SHA-256 sum differs. Delete it to have it "
                f"downloaded, or replace it with an unchanged copy of {self.url}."
            )
        return path

    def _download(self, path: Path) -> None:
        by_hand = f"download {self.url} and save it as {path}"
        try:
            import pooch
        except ImportError as error:
            raise ImportError(f"Downloads need pooch: pip install pooch. Or {by_hand}.") from error
        try:
            # pooch writes to a temporary name, and renames the file only if its sum is right.
            pooch.retrieve(self.url, f"sha256:{self.sha256}", fname=path.name, path=path.parent)
        except ValueError as error:
            raise OSError(
                f"The download of {self.name} is corrupt: its SHA-256 sum differs. Try again, or "
                f"{by_hand}."
            ) from error
        except OSError as error:
            raise OSError(
                f"Could not download {self.name} ({type(error).__name__}). Try again, or on a "
                f"machine with a connection {by_hand}."
            ) from error
