"""The package's version, and hashes of its source."""

import hashlib
from functools import cache
from pathlib import Path

__version__ = "1.0.0"


@cache
def source_hash(part: str = ".") -> str:
    """Return a hash of the Python files in this folder or file of the package. Line ends do not count."""
    path, digest = Path(__file__).parent / part, hashlib.sha256()
    for file in sorted(path.rglob("*.py"), key=Path.as_posix) if path.is_dir() else [path]:
        digest.update(file.read_bytes().replace(b"\r\n", b"\n"))
    return digest.hexdigest()[:12]
