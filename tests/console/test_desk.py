"""What a desk needs to see, in a real browser and in both languages."""

# ruff: noqa: F811 - fixtures are imported, then named as arguments
import csv
import json
from datetime import timedelta

from sqlmodel import select

from tests.browser import browser, page  # noqa: F401
from tests.builders import NOW, START, add_bid, add_bids
from tests.console.desk import DRAW, REFRESH, desk, log_in, press, words  # noqa: F401
from tests.console.history import BUSY_BID, BUSY_NOW, store_history
from tests.console.site import serving
from tests.pipeline.workspaces import RUN_AT, add_snapshot, alert_kinds, rows, small_workspace
from vbflex.fleet.lists import list_cell
from vbflex.markets.calendar import DAY
from vbflex.markets.terms import Direction
from vbflex.pipeline.book.results import import_results
from vbflex.pipeline.book.review import Act, send_now
from vbflex.pipeline.intake.imports import import_snapshot
from vbflex.pipeline.operations.activations import live_activations
from vbflex.pipeline.operations.timetable import play, steps_between
from vbflex.pipeline.workspace.alerts import report
from vbflex.pipeline.workspace.clock import stopped_at
from vbflex.store.tables import Activation, BiddingRun, LedgerEntry, MeterMinute, Minute, Price
from vbflex.tables import Upload
from vbflex.times import MINUTE, PERIOD

PAGES = (
    "/",
    "/bids",
    f"/bids/{BUSY_BID}",
    "/programme",
    "/deliveries",
    "/money?day=2026-07-19",
    "/fleet",
    "/alerts",
)


def answer(workspace, text, now):
    return import_results(workspace, Upload("answers.csv", text.encode()), stopped_at(now), "test")


def plotted(page, name):
    page.evaluate(DRAW)
    traces = page.evaluate(f"document.getElementById('chart-{name}').data")
    return {trace.get("name"): trace for trace in traces}


def test_a_live_activation_comes_first_on_every_page_and_shows_wherever_the_bid_does(desk, site, cli):
    workspace, bid = site.workspace, add_bid(site.workspace)
    send_now(workspace, bid.id, None, Act("test", stopped_at(NOW)))
    answer(workspace, f"bid_id,status\n{bid.id},awarded\n", START - PERIOD)
    site.set_clock(now := START + 4.5 * MINUTE)
    log_in(desk, site, "/money")
    assert words(desk, "#banner") == ""
    answer(workspace, f"bid_id,status,volume_mw\n{bid.id},activated,2\n", START)
    desk.evaluate(REFRESH)
    assert desk.say(
        "Request 2,000 kW Response no reading yet", "Solicitud 2.000 kW Respuesta aún sin lectura"
    ) in words(desk, "#banner")
    with (
        workspace.database.writing() as session
    ):  # against a baseline of 9,000 kW, with a gap in the third minute
        for minute, kw in ((0, 7600), (1, 7000), (3, 7100)):
            session.add(MeterMinute(time=START + minute * MINUTE, metered_kw=kw, coverage=1, source="test"))
    so_far = desk.say(
        "Metered at 18:03 1,900 of 2,000 kW So far 88.3 of 100.0 kWh Time left 10 min",
        "Medida a las 18:03 1.900 de 2.000 kW Hasta ahora 88,3 de 100,0 kWh Tiempo restante 10 min",
    )
    for path in ("/fleet", "/alerts", f"/bids/{bid.id}"):
        site.set_clock(now)
        desk.goto(site.address + path)
        assert so_far in words(desk, "#banner")
        assert desk.locator("#banner").bounding_box()["y"] == 0
    assert desk.say("2 MW activated from 19 Jul 18:00", "2 MW activados") in words(
        desk, "#trail li:first-child"
    )

    program = site.with_token("viewer")
    shown = json.loads(
        cli("bids", "show", bid.id, "--now", now.isoformat(), "--workspace", workspace.root, "--json").stdout
    )
    for details in (shown, program.get(f"/api/v1/bids/{bid.id}").json()):
        assert (details["status"], details["activations"][0]["volume_mw"]) == ("awarded", 2)
        assert (details["live"]["response_kw"], details["live"]["energy_kwh"]) == (1900, 88.333)
    assert [live["end"] for live in program.get("/api/v1/activations").json()["items"]] == [
        "2026-07-19T18:15:00+02:00"
    ]
    site.set_clock(START + PERIOD)
    desk.evaluate(REFRESH)
    assert (words(desk, "#banner"), program.get("/api/v1/activations").json()["items"]) == ("", [])


def test_a_simulated_activation_is_live_before_it_is_stored_and_is_then_stored_as_it_was_shown(tmp_path):
    workspace = small_workspace(
        tmp_path, {"simulation": '{ enabled = true, activation = "all" }'}, RUN_AT - 5 * MINUTE
    )
    start = RUN_AT + 40 * MINUTE
    for step in steps_between(workspace, RUN_AT, start + MINUTE):
        play(workspace, step)
    with workspace.database.reading() as session:
        [live] = live_activations(session, workspace, start + 7 * MINUTE)
    assert rows(workspace, Activation) == []
    play(workspace, steps_between(workspace, start + PERIOD, start + PERIOD + MINUTE)[0])
    [call], minutes = rows(workspace, Activation), [m for m in rows(workspace, Minute) if m.time >= start][:7]
    assert (live.bid_id, live.requested_kw, live.basis) == (call.bid_id, 1000 * call.volume_mw, "simulated")
    assert live.energy_kwh == round(live.direction.sign * sum(m.deviation_kw for m in minutes) / 60, 3) > 0


def test_every_page_fits_a_phone_in_its_language_and_up_is_above_in_every_chart(desk, site):
    store_history(site.workspace, 1)
    add_snapshot(site.workspace, BUSY_NOW, devices=3)
    site.set_clock(BUSY_NOW)
    desk.set_viewport_size({"width": 360, "height": 740})
    log_in(desk, site)
    up_side = {
        "/": ("day", desk.say("Awarded", "Asignada")),
        "/programme": ("programme", desk.say("Response", "Respuesta")),
        "/deliveries": ("tracking", desk.say("Request", "Solicitud")),
    }
    for path in PAGES:
        desk.goto(site.address + path)
        desk.evaluate(DRAW)
        assert desk.locator(".chart:visible").count() == desk.locator(".js-plotly-plot").count(), path
        assert desk.evaluate("document.documentElement.scrollWidth") == 360, path
        assert desk.locator("html").get_attribute("lang") == desk.say("en", "es")
        assert set(desk.locator("span[lang=en]").all_inner_texts()) <= {"test", "synthetic", "fleet.csv"}, (
            path
        )
        if path in up_side:  # every call of this history is 3 MW up
            sizes = [y for y in plotted(desk, up_side[path][0])[up_side[path][1]]["y"] if y is not None]
            assert max(sizes) in (3, 3000), path
    desk.goto(f"{site.address}/bids/{BUSY_BID}")
    assert desk.say("3,250 kW", "3.250 kW") in words(desk, ".figures")
    assert desk.say("Sunday 19 July 2026", "domingo 19 de julio de 2026") in words(desk, ".heading")


def test_an_account_keeps_its_language_in_any_browser_and_programs_always_get_english(page, site):
    bid = add_bid(site.workspace)
    program, exported = site.with_token("viewer"), "/export?format=csv&day=2026-07-19"
    before = [program.get(f"/api/v1/bids/{name}").content for name in (bid.id, "none")]
    file = site.logged_in("viewer").get(exported).content[:380]  # it ends with the time of its making
    log_in(page, site, "/money?month=2026-05-01", role="viewer")
    press(page, "Español", then="mayo de 2026")
    assert "modelo de lenguaje" in words(page, "footer.foot")
    other = site.logged_in("viewer")
    assert "Ofertas" in other.get("/bids", headers={"Accept-Language": "en"}).text
    assert "Bids" in site.logged_in("operator").get("/bids").text
    for client in (program, other):
        spanish = {"Accept-Language": "es"}
        assert [
            client.get(f"/api/v1/bids/{name}", headers=spanish).content for name in (bid.id, "none")
        ] == before
    assert other.get(exported).content[:380] == file


def test_the_programme_is_drawn_with_its_forecast_its_consumption_and_its_bids_and_keeps_its_zoom(desk, site):
    store_history(site.workspace, 1)
    site.set_clock(BUSY_NOW)
    log_in(desk, site, "/programme")
    traces = plotted(desk, "programme")
    programme, forecast, consumed = desk.say(
        ("Programme", "Forecast", "Consumption, simulated"), ("Programa", "Previsión", "Consumo simulado")
    )
    assert [set(traces[name]["y"]) - {None} for name in (programme, forecast, consumed)] == [
        {9000},
        {8800},
        {6001, 9600},
    ]
    stacked = traces[desk.say("Awarded", "Asignada")]
    assert max(base + y for base, y in zip(stacked["base"], stacked["y"], strict=True)) == 6  # two markets
    ticks = desk.locator("#chart-programme .xtick")
    assert ticks.first.text_content() == "15:00"
    assert desk.say("8,000", "8.000") in desk.locator("#chart-programme .ytick").all_text_contents()
    for _ in range(2):
        desk.get_by_role("button", name=desk.say("Zoom in", "Ampliar")).click()
    desk.evaluate(REFRESH)
    desk.evaluate(DRAW)
    assert ticks.all_text_contents()[:2] == ["18:30", "18:45"]


def test_tomorrows_flexibility_is_seen_before_its_run_and_stores_nothing(desk, tmp_path):
    workspace = small_workspace(tmp_path, {"simulation.enabled": "true"})
    with serving(workspace, RUN_AT) as site:
        log_in(desk, site, "/bids?day=2026-07-20", role="viewer")
        desk.get_by_role(
            "link", name=desk.say("See tomorrow's flexibility", "Ver la flexibilidad de mañana")
        ).click()
        desk.locator("#chart-flexibility").wait_for(timeout=120_000)
        up, down = (trace["y"] for trace in plotted(desk, "flexibility").values())
    assert (len(up), min(up) >= 0, max(down) < 0) == (96, True, True)
    assert -0.45 < min(down) < -0.05  # 100 heaters of 4.5 kW
    assert rows(workspace, BiddingRun) == []


def test_a_bid_shows_its_margin_beside_the_recent_price_and_why_its_size_without_a_path(desk, site):
    down = {"direction": Direction.DOWN, "price": 30.0, "break_even_price": 40.0}
    bid, *_ = add_bids(site.workspace, [{}, down, {"start": START + PERIOD}])
    with site.workspace.database.writing() as session:
        run = session.exec(select(BiddingRun)).one()
        run.weather_source = (
            "EPW typical year /srv/my desk/madrid.epw, with no recent observation; default errors"
        )
        for series, days, eur in (("up", 2, 135), ("up", 3, 500), ("up", 1, 900), ("down", 2, 35)):
            session.add(
                Price(series=f"mfrr_energy_{series}", start=START - days * DAY, value=eur, source="test")
            )
    log_in(desk, site, "/bids?day=2026-07-19")  # at noon of the day before, whose 18:00 is still to come
    # 0.75 MWh at 135 − 95, and without a recent price at 110 − 95. The down bid pays too little to clear at 35.
    assert desk.locator("td.margin").all_inner_texts() == desk.say(
        ["+30.00 €", "would not clear", "+11.25 €"], ["+30,00 €", "no casaría", "+11,25 €"]
    )
    assert desk.locator("td.recent").all_inner_texts() == desk.say(
        ["135.00", "35.00", ""], ["135,00", "35,00", ""]
    )
    desk.goto(f"{site.address}/bids/{bid.id}")
    assert desk.say("135.00 €/MWh 17 Jul 18:00", "135,00 €/MWh 17 jul 18:00") in words(desk, "#recent")
    assert desk.say("all that the fleet's devices can switch", "todo lo que pueden conmutar") in words(
        desk, "#why"
    )
    assert ("madrid.epw" in desk.content(), "/srv" in desk.content()) == (True, False)


def test_the_ledger_is_shown_by_day_and_kind_with_what_is_provisional_and_is_exported(desk, site):
    store_history(site.workspace, 2)
    with site.workspace.database.writing() as session:
        session.add(
            LedgerEntry(id="late", start=BUSY_NOW, kind="capacity", cash_eur=1000.5, provisional=True)
        )
    site.set_clock(BUSY_NOW)
    log_in(desk, site, "/money")
    table = [row.split() for row in desk.locator("#days tbody tr").all_inner_texts()]
    assert [row[2:] for row in table] == desk.say(
        [
            ["3,160.50†", "1,000.50†", "2,880.00", "–", "−720.00", "–"],
            ["2,880.00", "–", "3,840.00", "–", "−960.00", "–"],
        ],
        [
            ["3.160,50†", "1.000,50†", "2.880,00", "–", "−720,00", "–"],
            ["2.880,00", "–", "3.840,00", "–", "−960,00", "–"],
        ],
    )
    assert desk.say("+6,040.50 €", "+6.040,50 €") in words(desk, "#net")
    with desk.expect_download() as download:
        desk.get_by_role("link", name="CSV").click()
    entries = list(csv.DictReader(download.value.path().read_text("utf-8-sig").splitlines()))
    assert sum(float(entry["cash_eur"]) for entry in entries) == 6040.5


def test_alerts_are_counted_in_the_title_link_to_their_bids_and_are_acknowledged_into_a_history(
    desk, site, cli
):
    workspace, bid = site.workspace, add_bid(site.workspace)
    log_in(desk, site, "/money")
    answer(workspace, "bid_id,status\nmfrr-energy-20260719T1600Z-upp,awarded\n", NOW)
    status = json.loads(
        cli("status", "--workspace", workspace.root, "--now", NOW.isoformat(), "--json").stdout
    )
    assert [alert["kind"] for alert in status["alerts"]] == ["unknown_bid"]
    assert "never bid here" not in json.dumps(status["problems"])
    lost = f"The fleet may no longer be able to deliver {bid.id} at 2026-07-19 18:00+02:00, and the gate has closed."
    report(workspace, "undeliverable", lost, NOW)
    desk.evaluate(REFRESH)
    assert desk.title() == desk.say("(2) Money · vbflex", "(2) Liquidación · vbflex")

    desk.goto(f"{site.address}/alerts")
    links = desk.locator("#open-alerts li a")
    assert links.all_inner_texts() == [
        desk.say("mFRR energy up 19 Jul 18:00 r1", "Energía mFRR a subir 19 jul 18:00 r1")
    ]
    assert links.get_attribute("href") == f"/bids/{bid.id}"
    press(
        desk,
        desk.say("Acknowledge all 2", "Reconocer las 2"),
        then=desk.say("1 stays open", "1 sigue abierta"),
    )
    assert (desk.title()[0] != "(", alert_kinds(workspace)) == (True, ["undeliverable"])
    assert desk.say("Acknowledged by operator (console)", "Reconocida por operator (consola)") in words(
        desk, "#past-alerts"
    )
    assert [a["id"] for a in site.with_token("viewer").get("/api/v1/alerts?open=true").json()["items"]] == [2]


def test_a_shrunken_fleet_is_shown_and_alerted_and_a_device_is_found_with_its_fit(desk, site):
    error = list_cell([4] * 6 + [9] * 24)
    header = (
        "device_id,kind,temperature_c,is_on,fit_status,fit_quality,"
        "fit_baseline_error,fit_lower_error,fit_upper_error\n"
    )

    def fleet(count, degrees):
        lines = (
            f"f/{n},fridge,{degrees},1,{'fitted' if n else 'partial'},0.{2 * n + 10},{error},{error},{error}\n"
            for n in range(count)
        )
        return (header + "".join(lines)).encode()

    import_snapshot(
        site.workspace, Upload("all.csv", fleet(40, 3.5)), stopped_at(NOW - timedelta(minutes=15))
    )
    log_in(desk, site, "/fleet")
    assert desk.locator("#fit td").all_inner_texts() == [
        "39",
        "1",
        "0",
        *desk.say(("0.49", "4%"), ("0,49", "4\xa0%")),
    ]
    desk.locator("#file-snapshot").set_input_files(
        {"name": "few.csv", "mimeType": "text/csv", "buffer": fleet(2, 2.5)}
    )
    press(
        desk,
        desk.say("Upload snapshot", "Cargar instantánea"),
        then=desk.say("the fleet had 40", "la flota tenía 40"),
    )
    assert (desk.locator(".notice.done").count(), desk.title()[:3]) == (0, "(1)")
    assert desk.say("5% of the 40 before", "el 5 % de los 40 de antes") in words(desk, "#available.alarming")
    assert plotted(desk, "sizes")[desk.say("Available", "Disponibles")]["y"] == [40, 2]
    assert desk.say("No broker", "Sin bróker") in words(desk, "#dispatcher")

    desk.locator("[name=q]").fill("F/")
    press(desk, desk.say("Search", "Buscar"), then=desk.say("2 devices", "2 dispositivos"))
    desk.get_by_role("link", name="f/1").click()
    desk.wait_for_url("**/fleet/device?id=f%2F1")
    assert desk.say("0.12 Fitted", "0,12 Con ajuste completo") in words(desk, ".figures")
    assert [*plotted(desk, "device").values()][-1]["y"] == [3.5, 2.5]


def test_where_both_directions_are_called_the_one_that_falls_short_takes_the_error(workspace):
    up, down = add_bids(workspace, [{}, {"direction": Direction.DOWN, "volume_mw": 1.0}])
    for bid in (up, down):
        send_now(workspace, bid.id, None, Act("test", stopped_at(NOW)))
    answer(workspace, f"bid_id,status\n{up.id},activated\n{down.id},activated\n", START)
    with workspace.database.writing() as session:  # 1,000 kW under the baseline, where 2,000 were asked
        session.add(MeterMinute(time=START, metered_kw=8000, coverage=1, source="test"))
        live = live_activations(session, workspace, START + MINUTE)
    assert {one.direction: one.response_kw for one in live} == {"up": 2000, "down": 1000}
