"""Tells one installation's code from another's."""

import hashlib
from functools import cache
from importlib.metadata import version
from pathlib import Path

_PACKAGE = Path(__file__).parent
_BESIDE_IT_IN_A_CHECKOUT = {"data", "deployments", "flows", "tasks"}


@cache
def release() -> str:
    """The version and a digest of the source, such as `0.1.0+5f3a9c01`, since many commits share a version.

    A wheel, a checkout and a checkout with Windows' line ends give the same. A process keeps its first answer, as it
    keeps the code that it has loaded.
    """
    digest = hashlib.sha256()
    for parts in sorted(path.relative_to(_PACKAGE).parts for path in _PACKAGE.rglob("*.py")):
        if parts[0] not in _BESIDE_IT_IN_A_CHECKOUT:
            digest.update(_PACKAGE.joinpath(*parts).read_bytes().replace(b"\r\n", b"\n"))
    return f"{version('vbflex')}+{digest.hexdigest()[:8]}"
