"""`vbflex console`: the operator's pages and the HTTP API, without the schedules."""

from vbflex.cli.options import WorkspaceOption, open_workspace


def console(workspace: WorkspaceOption = None, host: str | None = None, port: int | None = None) -> None:
    """Run the console alone, until Ctrl-C or SIGTERM."""
    import uvicorn

    from vbflex.console.app import create_app

    opened = open_workspace(workspace)
    serve = opened.settings.serve
    print(f"The console is at {serve.console_url}", flush=True)
    uvicorn.run(
        create_app(opened), host=host or serve.host, port=port or serve.console_port, log_level="warning"
    )
