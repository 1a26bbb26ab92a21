"""The tables of who may use the console. No secret is stored, only its hash."""

from datetime import datetime

from sqlmodel import Field, SQLModel

import vbflex.store.tables  # noqa: F401 - it sets how constraints are named


class Account(SQLModel, table=True):
    name: str = Field(primary_key=True)
    role: str
    password_hash: str
    created_at: datetime
    language: str | None = None  # of its pages; without one they follow the browser


class Login(SQLModel, table=True):
    """A browser in which someone has logged in."""

    digest: str = Field(primary_key=True)
    account: str = Field(foreign_key="account.name", index=True)
    expires_at: datetime


class ApiToken(SQLModel, table=True):
    """Lets a program act as an account. `id` names it in lists, and is not secret."""

    id: str = Field(primary_key=True)
    digest: str = Field(unique=True)
    account: str = Field(foreign_key="account.name", index=True)
    label: str
    created_at: datetime
    expires_at: datetime | None = None
