"""Tell which code was measured, on a machine whose copy of the project may have no git history."""

import hashlib
import io
import subprocess
import tarfile
import tempfile
from pathlib import Path

ROOT = Path(__file__).parents[2]


def digest(root: Path) -> str:
    """Of the package's source under `root`."""
    found = hashlib.sha256()
    for path in sorted(root.glob("jaxcaa/**/*.py")):
        found.update(path.relative_to(root).as_posix().encode() + b"\0" + path.read_bytes())
    return found.hexdigest()


def digest_of_commit(commit: str) -> str:
    archive = io.BytesIO(git("archive", commit, "jaxcaa"))
    with tempfile.TemporaryDirectory() as folder, tarfile.open(fileobj=archive) as files:
        files.extractall(folder, filter="data")
        return digest(Path(folder))


def git(*arguments: str) -> bytes:
    return subprocess.check_output(["git", *arguments], cwd=ROOT)
