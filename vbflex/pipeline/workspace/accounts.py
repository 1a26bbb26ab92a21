"""Accounts, logins and API tokens. `now` is always the real time, never a simulation's."""

import hashlib
import re
import secrets
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import datetime, timedelta
from functools import cache
from typing import Literal, get_args

from argon2 import PasswordHasher
from argon2.exceptions import InvalidHashError, VerificationError
from sqlmodel import Session, col, delete, select

from vbflex.errors import InputError
from vbflex.store.accounts import Account, ApiToken, Login
from vbflex.store.database import Database

Role = Literal["viewer", "operator"]
Language = Literal["en", "es"]

LANGUAGES: tuple[Language, ...] = get_args(Language)
LOGIN_LIFETIME = timedelta(hours=12)
MIN_PASSWORD_LENGTH = 10

_MAX_PASSWORD_LENGTH = 1000
_MAX_LABEL_LENGTH = 100
_NAME = re.compile(r"\w[\w.@-]{0,63}")
_HASHER = PasswordHasher()


@dataclass(frozen=True)
class Caller:
    name: str
    role: str
    language: Language | None = None

    @classmethod
    def of(cls, account: Account) -> "Caller":
        return cls(
            account.name, account.role, next((one for one in LANGUAGES if one == account.language), None)
        )

    @property
    def may_change(self) -> bool:
        return self.role == "operator"


def plain_name(name: str) -> str:
    """Names are compared without case, since phones capitalise what is typed."""
    return name.strip().lower()


def add_account(
    database: Database, name: str, password: str, role: Role, now: datetime, *, only_first: bool = False
) -> Account:
    if not _NAME.fullmatch(name := plain_name(name)):
        raise InputError("A name has 1 to 64 letters, digits or . _ @ -, and starts with a letter or digit.")
    account = Account(name=name, role=role, password_hash=_hashed(password), created_at=now)
    with database.writing() as session:
        if only_first and session.exec(select(Account.name)).first():
            raise InputError("The first account has been made already. Log in with it.")
        if session.get(Account, name):
            raise InputError(f"There is already an account {name!r}.")
        session.add(account)
    return account


def list_accounts(database: Database) -> Sequence[Account]:
    with database.reading() as session:
        return session.exec(select(Account).order_by(Account.name)).all()


def remove_account(database: Database, name: str) -> None:
    """Its logins and tokens go with it. The audit trail keeps its name."""
    with database.writing() as session:
        account = _account(session, name)
        session.exec(delete(Login).where(col(Login.account) == account.name))
        session.exec(delete(ApiToken).where(col(ApiToken.account) == account.name))
        session.delete(account)


def set_password(database: Database, name: str, password: str) -> None:
    """Ends the account's logins."""
    password_hash = _hashed(password)
    with database.writing() as session:
        account = _account(session, name)
        account.password_hash = password_hash
        session.exec(delete(Login).where(col(Login.account) == account.name))


def set_role(database: Database, name: str, role: Role) -> None:
    with database.writing() as session:
        _account(session, name).role = role


def set_language(database: Database, name: str, language: Language) -> None:
    with database.writing() as session:
        _account(session, name).language = language


def log_in(database: Database, name: str, password: str, now: datetime) -> str | None:
    """The secret of a new login, or None. An unknown name takes as long as a wrong password."""
    with database.reading() as session:
        account = _find(session, name)
    try:
        _HASHER.verify(account.password_hash if account else _decoy_hash(), _encoded(password))
    except (VerificationError, InvalidHashError):
        return None
    with database.writing() as session:
        current = _find(session, name)
        if not account or not current or current.password_hash != account.password_hash:
            return None
        secret = secrets.token_urlsafe(32)
        session.exec(delete(Login).where(col(Login.expires_at) <= now))
        session.add(Login(digest=_digest(secret), account=account.name, expires_at=now + LOGIN_LIFETIME))
    return secret


def log_out(database: Database, secret: str) -> None:
    with database.writing() as session:
        session.exec(delete(Login).where(col(Login.digest) == _digest(secret)))


def caller_of_login(database: Database, secret: str, now: datetime) -> Caller | None:
    query = select(Account).join(Login).where(Login.digest == _digest(secret), Login.expires_at > now)
    with database.reading() as session:
        account = session.exec(query).first()
    return Caller.of(account) if account else None


def create_token(
    database: Database, name: str, label: str, now: datetime, lifetime: timedelta | None = None
) -> tuple[ApiToken, str]:
    """The token's record and its secret, which cannot be had again."""
    if len(label) > _MAX_LABEL_LENGTH or not label.isprintable():
        raise InputError(f"A label is one line of at most {_MAX_LABEL_LENGTH} characters.")
    identity = secrets.token_hex(4)
    secret = f"vbf_{identity}_{secrets.token_urlsafe(32)}"
    with database.writing() as session:
        token = ApiToken(
            id=identity,
            digest=_digest(secret),
            account=_account(session, name).name,
            label=label,
            created_at=now,
            expires_at=None if lifetime is None else now + lifetime,
        )
        session.add(token)
    return token, secret


def list_tokens(database: Database) -> Sequence[ApiToken]:
    with database.reading() as session:
        return session.exec(select(ApiToken).order_by(ApiToken.account, col(ApiToken.created_at))).all()


def revoke_token(database: Database, identity: str) -> None:
    with database.writing() as session:
        if (token := session.get(ApiToken, identity) if identity.isalnum() else None) is None:
            raise InputError("No token has that id. `vbflex users token list` shows the ids.")
        session.delete(token)


def caller_of_token(database: Database, secret: str, now: datetime) -> Caller | None:
    query = select(Account, ApiToken).join(ApiToken).where(ApiToken.digest == _digest(secret))
    with database.reading() as session:
        for account, token in session.exec(query):
            if token.expires_at is None or now < token.expires_at:
                return Caller.of(account)
    return None


def _find(session: Session, name: str) -> Account | None:
    return session.get(Account, plain_name(name)) if _NAME.fullmatch(plain_name(name)) else None


def _account(session: Session, name: str) -> Account:
    if account := _find(session, name):
        return account
    raise InputError(f"There is no account {name!r}. `vbflex users list` shows the names.")


def _hashed(password: str) -> str:
    if not MIN_PASSWORD_LENGTH <= len(password) <= _MAX_PASSWORD_LENGTH:
        raise InputError(f"A password has from {MIN_PASSWORD_LENGTH} to {_MAX_PASSWORD_LENGTH:,} characters.")
    return _HASHER.hash(_encoded(password))


@cache
def _decoy_hash() -> str:
    return _HASHER.hash(secrets.token_bytes())


def _digest(secret: str) -> str:
    """A fast hash is enough for 256 random bits."""
    return hashlib.sha256(_encoded(secret)).hexdigest()


def _encoded(text: str) -> bytes:
    return text.encode(errors="backslashreplace")
