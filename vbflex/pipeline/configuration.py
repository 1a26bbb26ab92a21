"""Reads vbflex.toml, and says what is wrong with it."""

import difflib
import re
import tomllib
import typing
from collections.abc import Iterator, Sequence
from pathlib import Path

from pydantic import BaseModel, ValidationError
from pydantic_core import ErrorDetails
from pydantic_settings import SettingsError

from vbflex.engine.confidence import trials_and_failures
from vbflex.errors import InputError
from vbflex.markets.terms import Direction, Product
from vbflex.pipeline.settings import Secrets, Settings
from vbflex.tables import decode_text

_PASSWORD = re.compile(r"://[^/@:]*:.+@|[?&]password=")


def read_settings(path: Path) -> Settings:
    try:
        values = tomllib.loads(decode_text(path.read_bytes(), str(path)))
    except tomllib.TOMLDecodeError as error:
        raise InputError(
            f"{path} is not valid TOML: {error}. Text needs quotes, and numbers a decimal point."
        ) from None
    if _PASSWORD.search(str(values.get("database_url", ""))):
        raise InputError(
            f"{path}: database_url holds a password. Set VBFLEX_DATABASE_URL in the environment instead."
        )
    try:
        # BaseSettings reads an argument with a leading underscore as an option of its own.
        settings = Settings(
            **{key.lstrip("_") + "_" * key.startswith("_"): value for key, value in values.items()}
        )
        problems = list(_contradictions(settings))
    except ValidationError as error:
        problems = [_explain(detail) for detail in error.errors()]
    except (SettingsError, InputError) as error:
        problems = [str(error)]
    if problems:
        raise InputError("\n".join(f"{path}: {problem}" for problem in problems))
    return settings


def _explain(detail: ErrorDetails) -> str:
    place = ".".join(str(part + 1 if isinstance(part, int) else part) for part in detail["loc"])
    if detail["type"] == "missing":
        return f"{place} is missing."
    if detail["type"] != "extra_forbidden":
        value = "" if isinstance(detail["input"], dict) or "url" in place else f" is {detail['input']!r}"
        return f"{place}{value}: {detail['msg'].removeprefix('Value error, ')}."
    key = str(detail["loc"][-1])
    if key in Secrets.model_fields:
        return f"{key} is a secret. Remove it, and set VBFLEX_{key.upper()} in the environment."
    nearest = _nearest([part for part in detail["loc"] if isinstance(part, str)])
    return f"{place} is not a setting. Did you mean {nearest}?"


def _nearest(location: Sequence[str]) -> str:
    """The setting most like an unknown one: a misspelling in its own section, or the same name in another."""

    def likeness(known: tuple[str, ...]) -> float:
        return difflib.SequenceMatcher(None, location[-1].lower(), known[-1]).ratio() + 0.2 * (
            known[:-1] == tuple(location[:-1])
        )

    return ".".join(max(_keys(Settings), key=likeness))


def _keys(model: type[BaseModel]) -> Iterator[tuple[str, ...]]:
    for name, field in model.model_fields.items():
        yield (name,)
        for inner in (field.annotation, *typing.get_args(field.annotation)):
            if isinstance(inner, type) and issubclass(inner, BaseModel):
                yield from ((name, *rest) for rest in _keys(inner))


def _contradictions(settings: Settings) -> Iterator[str]:
    trials_and_failures(settings.prediction.assumptions)
    if len({name.casefold() for name in settings.site_names}) < len(settings.sites):
        yield "two sites have the same name."
    if settings.serve.console_port == settings.serve.prefect_port:
        yield "serve.console_port and serve.prefect_port are the same."
    if "cim" in settings.outbox.formats and not settings.outbox.provider_eic:
        yield "outbox.formats includes cim, so outbox.provider_eic must give your EIC code."
    for name, rules in settings.market_rules().items():
        market = settings.market(name)
        if market.direct and not rules.direct_activation:
            yield f"markets.{name}.direct is true, but the rule set gives it no direct activation."
        if not market.divisible and not rules.indivisible_bids:
            yield f"markets.{name}.divisible is false, but {rules.title} takes only divisible bids."
        for key in (market.price_name(product, direction) for product in Product for direction in Direction):
            price = getattr(market, key)
            if price is not None and (abs(price) > rules.price_limit_eur or price != round(price, 2)):
                yield f"markets.{name}.{key} is {price:g}. Give whole cents, within ±{rules.price_limit_eur:,.0f}."
