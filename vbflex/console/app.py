"""Puts the console together."""

from fastapi import FastAPI

from vbflex.pipeline.workspace import Workspace


def create_app(workspace: Workspace) -> FastAPI:
    app = FastAPI(openapi_url=None)

    @app.get("/healthz")
    def health() -> dict[str, str]:
        return {"status": "ok"}

    return app
