"""`vbflex programme`: the consumption that has been nominated."""

from vbflex.cli.options import DayOption, NowOption, WorkspaceOption, current_time, open_workspace, parse_day
from vbflex.cli.output import JsonFlag, note, print_json, print_table


def programme(
    day: DayOption = None, now: NowOption = None, workspace: WorkspaceOption = None, json: JsonFlag = False
) -> None:
    """Show the consumption that is nominated for each quarter-hour, by default of the last two days."""
    from vbflex.pipeline.book.records import programme_record
    from vbflex.store.programme import nominations_of_day

    opened = open_workspace(workspace)
    with opened.database.reading() as session:
        periods = nominations_of_day(session, parse_day(day, "--day") if day else None)
    records = [programme_record(revisions, current_time(now, opened)) for revisions in periods.values()]
    if json:
        print_json(records)
    elif records:
        names = ("start", "programme_kw", "forecast_kw", "first_kw", "revision", "fixed", "nominated")
        headers = ("period", "programme kW", "forecast kW", "at first kW", "revision", "fixed", "sent")
        print_table(headers, ([record[name] for name in names] for record in records))
        if not all(record["nominated"] for record in records):
            note("A period that is not sent had closed before it had a programme. Its forecast stands in.")
    elif opened.settings.programme.enabled:
        print("No programme. One is made by the first run after a snapshot.")
    else:
        print("No programme. Set enabled = true under [programme] in vbflex.toml to nominate one.")
