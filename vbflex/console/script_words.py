"""The words that the pages' scripts write. They fill the `{fields}` themselves."""

from babel.numbers import get_decimal_symbol, get_group_symbol

from vbflex.console.language import current_locale, translation


def script_words() -> dict[str, str]:
    _, locale = translation, current_locale()
    return {
        "separators": get_decimal_symbol(locale) + get_group_symbol(locale),
        "days": _("{days} days"),
        "selected": _("{picked} of {all} selected."),
        "select": _("Select bids to decide."),
        "unselected": _("Unselected, having changed meanwhile: {lost}."),
        "too_large": _("This file is larger than the limit of {size} MB."),
        "working": _("Working…"),
        "no_answer": _("The console does not answer."),
        "login_ended": _("Your login has ended. Reload the page to log in again."),
        "failed": _("The console failed."),
        "as_of": _("This page shows the state at {time}."),
    }
