"""The files that pages load: the console's own, and plotly's from its Python package."""

import gzip
import hashlib
import re
from dataclasses import dataclass
from functools import cache
from importlib.resources import files

from fastapi import APIRouter, HTTPException, Request, Response

router = APIRouter()

_PLOTLY = "plotly.min.js"
_TYPES = {"css": "text/css", "js": "text/javascript", "svg": "image/svg+xml"}


@dataclass(frozen=True)
class Asset:
    content: bytes
    version: str


@cache
def _assets() -> dict[str, Asset]:
    paths = [*(files("vbflex.console") / "static").iterdir(), files("plotly") / "package_data" / _PLOTLY]
    contents = {path.name: path.read_bytes() for path in paths if path.name.rpartition(".")[2] in _TYPES}
    return {name: Asset(data, hashlib.sha256(data).hexdigest()[:12]) for name, data in contents.items()}


@cache
def _compressed(name: str) -> bytes:
    return gzip.compress(_assets()[name].content, compresslevel=4)


def asset_url(name: str) -> str:
    """It changes with the content, so a browser may keep the file for good."""
    return f"/static/{name}?v={_assets()[name].version}"


@cache
def plotly_style_ids() -> list[str]:
    """plotly adds inline styles for maps, which the security policy forbids, unless it finds these ids."""
    found = re.findall(rb'getElementById\("([0-9a-f]{64})"\)', _assets()[_PLOTLY].content)
    return [name.decode() for name in found]


@router.get("/static/{name}")
def static_file(name: str, request: Request) -> Response:
    if name not in _assets():
        raise HTTPException(404)
    headers = {"Cache-Control": "max-age=31536000, immutable", "Vary": "Accept-Encoding"}
    kind = _TYPES[name.rpartition(".")[2]]
    if "gzip" in request.headers.get("accept-encoding", ""):
        return Response(_compressed(name), media_type=kind, headers=headers | {"Content-Encoding": "gzip"})
    return Response(_assets()[name].content, media_type=kind, headers=headers)
