"""`vbflex users`: the console's accounts and API tokens."""

import getpass
import sys
from datetime import UTC, datetime, timedelta
from typing import Annotated, Any, Literal

import typer

from vbflex.cli.options import WorkspaceOption, open_workspace
from vbflex.cli.output import JsonFlag, note, print_json, print_table
from vbflex.errors import InputError

app = typer.Typer(help="The console's accounts and API tokens.", no_args_is_help=True)
tokens = typer.Typer(help="Tokens that let a program act as an account.", no_args_is_help=True)
app.add_typer(tokens, name="token")

Name = Annotated[str, typer.Argument(metavar="NAME", help="The account.")]
_ROLES = "A viewer can only look."


@app.command()
def add(
    name: Name,
    role: Annotated[Literal["viewer", "operator"], typer.Option(help=_ROLES)] = "viewer",
    workspace: WorkspaceOption = None,
) -> None:
    """Add an account. Its password is asked for, or read from standard input."""
    from vbflex.pipeline.workspace.accounts import add_account

    database = open_workspace(workspace).database
    account = add_account(database, name, _new_password(), role, datetime.now(UTC))
    print(f"Added the {account.role} {account.name}.")


@app.command("list")
def list_users(workspace: WorkspaceOption = None, json: JsonFlag = False) -> None:
    """List the accounts."""
    from vbflex.pipeline.workspace.accounts import list_accounts

    accounts = list_accounts(open_workspace(workspace).database)
    records = [{"name": a.name, "role": a.role, "created_at": a.created_at} for a in accounts]
    _print(records, json, "No accounts. Add one with `vbflex users add NAME --role operator`.")


@app.command()
def remove(name: Name, workspace: WorkspaceOption = None) -> None:
    """Remove an account, with its logins and tokens."""
    from vbflex.pipeline.workspace.accounts import remove_account

    remove_account(open_workspace(workspace).database, name)
    print(f"Removed {name}.")


@app.command()
def password(name: Name, workspace: WorkspaceOption = None) -> None:
    """Change a password, and end the account's logins."""
    from vbflex.pipeline.workspace.accounts import set_password

    set_password(open_workspace(workspace).database, name, _new_password())
    print(f"Changed the password of {name}. Its API tokens still work.")


@app.command("role")
def change_role(
    name: Name,
    role: Annotated[Literal["viewer", "operator"], typer.Argument(metavar="viewer|operator", help=_ROLES)],
    workspace: WorkspaceOption = None,
) -> None:
    """Change a role. It holds at once, for logins and tokens too."""
    from vbflex.pipeline.workspace.accounts import set_role

    set_role(open_workspace(workspace).database, name, role)
    print(f"The role of {name} is now {role}.")


@tokens.command("create")
def create(
    name: Name,
    label: Annotated[str, typer.Option(help="What it is for.")] = "",
    days: Annotated[int | None, typer.Option(min=1, max=3650, help="Let it expire after this long.")] = None,
    workspace: WorkspaceOption = None,
) -> None:
    """Print a new token with the account's role. It is shown only once."""
    from vbflex.pipeline.workspace.accounts import create_token

    lifetime = timedelta(days=days) if days else None
    token, secret = create_token(open_workspace(workspace).database, name, label, datetime.now(UTC), lifetime)
    print(secret)
    note(f"Keep it now: it cannot be shown again. `vbflex users token revoke {token.id}` ends it.")


@tokens.command("list")
def list_all_tokens(workspace: WorkspaceOption = None, json: JsonFlag = False) -> None:
    """List the tokens, without their secrets."""
    from vbflex.pipeline.workspace.accounts import list_tokens

    shown = ("id", "account", "label", "created_at", "expires_at")
    found = list_tokens(open_workspace(workspace).database)
    records = [{field: getattr(token, field) for field in shown} for token in found]
    _print(records, json, "No tokens. Make one with `vbflex users token create NAME`.")


@tokens.command()
def revoke(token_id: Annotated[str, typer.Argument(metavar="ID")], workspace: WorkspaceOption = None) -> None:
    """End a token at once."""
    from vbflex.pipeline.workspace.accounts import revoke_token

    revoke_token(open_workspace(workspace).database, token_id)
    print(f"Revoked token {token_id}.")


def _new_password() -> str:
    """Never an argument, which the shell's history and the list of processes would show."""
    if not sys.stdin.isatty():
        return sys.stdin.readline().rstrip("\r\n")
    first = getpass.getpass("Password: ")
    if getpass.getpass("Once more: ") != first:
        raise InputError("The two passwords differ. Nothing was changed.")
    return first


def _print(records: list[dict[str, Any]], json: bool, when_empty: str) -> None:
    if json:
        print_json(records)
    elif records:
        print_table([name.replace("_", " ") for name in records[0]], [list(r.values()) for r in records])
    else:
        print(when_empty)
