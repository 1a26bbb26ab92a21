"""What a bidding run tells its reader when the fleet holds a programme."""

from collections.abc import Iterator, Sequence
from datetime import UTC, datetime

from vbflex.flexibility.held.signals import FEWEST_DAYS
from vbflex.flexibility.obligations import Obligation
from vbflex.flexibility.outlook import Outlook, SiteWeather
from vbflex.pipeline.intake.sites import is_fresh
from vbflex.tables.problems import listed
from vbflex.times import local_text


def programme_notes(
    outlook: Outlook, sites: dict[str, SiteWeather], bids: Sequence[Obligation], now: datetime
) -> Iterator[str]:
    """`bids` are the run's own and those that stand. Only aFRR draws on the activation history."""
    if outlook.holding is None:
        return
    if outlook.assumptions.uncertain_weather and (unobserved := list(_unobserved(outlook, sites, now))):
        yield (
            f"The heat pumps have no recent weather observation at {listed(unobserved, len(unobserved))}. Their "
            "programme may be too far off to hold, which can leave the whole fleet 0 kW. Bring in a reading every "
            "hour, with `vbflex weather import FILE` or the inbox. It counts from the next snapshot or gate."
        )
    if any(bid.both_ways for bid in bids):
        yield (
            f"Other bids count as called in full, for want of {FEWEST_DAYS + 2} unbroken days of activations. "
            "`vbflex activations import FILE` stores them."
            if outlook.holding.reserve_used is None
            else "The aFRR calls of other periods are drawn from the activation history."
        )
    yield from outlook.holding.policy.doubts(float(outlook.baseline_kw.mean()))


def _unobserved(outlook: Outlook, sites: dict[str, SiteWeather], now: datetime) -> Iterator[str]:
    """The sites that have devices outdoors and no fresh reading."""
    for ambient, (name, site) in enumerate(sites.items(), start=1):
        if ambient in outlook.devices.ambient and not is_fresh(site.observed, now.timestamp()):
            last = site.observed and datetime.fromtimestamp(site.observed.epoch_s[-1], UTC)
            yield f"{name} (the last is of {local_text(last)})" if last else name
