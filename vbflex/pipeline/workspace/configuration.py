"""Reads vbflex.toml, and says what is wrong with it."""

import difflib
import os
import re
import tomllib
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, get_args

from pydantic import BaseModel, ValidationError
from pydantic_core import ErrorDetails
from pydantic_settings import SettingsError

from vbflex.engine.confidence import trials_and_failures
from vbflex.errors import InputError
from vbflex.markets.terms import Direction, Product
from vbflex.pipeline.workspace.settings import Secrets, Settings
from vbflex.tables import decode_text

_PASSWORD = re.compile(r"://[^/@:]*:.+@|[?&]password=")


def read_settings(path: Path) -> Settings:
    text = decode_text(path.read_bytes(), str(path))
    try:
        values = tomllib.loads(text)
    except tomllib.TOMLDecodeError as error:
        hint = "Text needs straight quotes, numbers a decimal point, and a path forward slashes."
        if "\xa0" in text:
            hint = "It holds a no-break space, as text pasted from a page does. Type an ordinary one."
        raise InputError(f"{path} is not valid TOML: {error}. {hint}") from None
    if _PASSWORD.search(str(values.get("database_url", ""))):
        raise InputError(
            f"{path}: database_url holds a password. Set VBFLEX_DATABASE_URL in the environment instead."
        )
    try:
        # BaseSettings reads an argument with a leading underscore as an option of its own.
        settings = Settings(
            **{key.lstrip("_") + "_" * key.startswith("_"): value for key, value in values.items()}
        )
        problems = [*_switches_for_numbers(values, settings), *_contradictions(settings)]
    except ValidationError as error:
        problems = [_explain(detail) for detail in error.errors() if not _follows_from_others(detail)]
    except (SettingsError, InputError) as error:
        problems = [str(error)]
    if problems:
        raise InputError("\n".join(f"{path}: {problem}" for problem in problems))
    return settings


def _follows_from_others(detail: ErrorDetails) -> bool:
    """pydantic also calls a list too short when all its items are wrong."""
    return detail["type"] == "too_short" and bool(detail["input"])


def _explain(detail: ErrorDetails) -> str:
    parts = (part + 1 if isinstance(part, int) else part for part in detail["loc"] if part != "[key]")
    place = ".".join(map(str, parts))
    if (variable := f"VBFLEX_{place.replace('.', '__').upper()}") in os.environ:
        place += f" (from {variable})"
    if detail["type"] == "missing":
        return f"{place} is missing."
    if detail["type"] in ("model_type", "dict_type"):
        return f"{place} is a table, and takes no value of its own. Write {place}.NAME = VALUE."
    if detail["type"] != "extra_forbidden":
        value = (
            ""
            if isinstance(detail["input"], dict) or "url" in place or "broker" in place
            else f" is {detail['input']!r}"
        )
        return f"{place}{value}: {detail['msg'].removeprefix('Value error, ')}."
    key = str(detail["loc"][-1])
    for secret in (key, "_".join(map(str, detail["loc"])), f"mqtt_{key}" * (detail["loc"][0] == "dispatch")):
        if secret in Secrets.model_fields:
            return f"{place} is a secret. Remove it, and set VBFLEX_{secret.upper()} in the environment."
    nearest = _nearest([part for part in detail["loc"] if isinstance(part, str)])
    return f"{place} is not a setting. Did you mean {nearest}?"


def _nearest(location: Sequence[str]) -> str:
    """The setting most like an unknown one: a misspelling in its own section, or the same name in another,
    best in one under its own."""

    def likeness(known: tuple[str, ...]) -> float:
        section = tuple(location[:-1])
        nearness = 0.2 if known[:-1] == section else 0.1 * (known[: len(section)] == section)
        written = location[-1].lower()
        # Swapped letters would otherwise count for more than a dropped one.
        same_letters = 0.1 * (sorted(written) == sorted(known[-1]))
        return difflib.SequenceMatcher(None, written, known[-1]).ratio() + nearness + same_letters

    return ".".join(max(_keys(Settings), key=likeness))


def _keys(model: type[BaseModel]) -> Iterator[tuple[str, ...]]:
    for name, field in model.model_fields.items():
        yield (name,)
        for inner in (field.annotation, *get_args(field.annotation)):
            if isinstance(inner, type) and issubclass(inner, BaseModel):
                yield from ((name, *rest) for rest in _keys(inner))


def _switches_for_numbers(values: Mapping[str, Any], section: object, place: str = "") -> Iterator[str]:
    """pydantic reads `true` as 1, which would make a price of it."""
    for key, written in values.items():
        read = section[key] if isinstance(section, dict) else getattr(section, key)
        if isinstance(written, dict):
            yield from _switches_for_numbers(written, read, f"{place}{key}.")
        elif isinstance(written, bool) and not isinstance(read, bool):
            yield f"{place}{key} is {written}: it should be a number."


def _contradictions(settings: Settings) -> Iterator[str]:
    trials_and_failures(settings.prediction.assumptions)
    if len({name.casefold() for name in settings.site_names}) < len(settings.sites):
        yield "two sites have the same name."
    if settings.serve.console_port == settings.serve.prefect_port:
        yield "serve.console_port and serve.prefect_port are the same."
    if settings.dispatch.broker and settings.simulation.enabled:
        yield "dispatch.broker is set and so is simulation.enabled. A fleet is either commanded or simulated."
    if settings.dispatch.broker and settings.fleet.url:
        yield "dispatch.broker and fleet.url are both set. The dispatcher makes the snapshots: remove fleet.url."
    if settings.dispatch.ca_file and (settings.dispatch.broker or "mqtts:").lower().startswith("mqtt:"):
        yield "dispatch.ca_file is set, but dispatch.broker uses no TLS. Start it with mqtts://."
    if "cim" in settings.outbox.formats and not settings.outbox.provider_eic:
        yield "outbox.formats includes cim, so outbox.provider_eic must give your EIC code."
    if (step_mw := settings.programme_rules().step_mw) != round(step_mw, 3):
        yield f"programme.rules.step_mw is {step_mw:g}, but its files give whole kW. Use a multiple of 0.001."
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
