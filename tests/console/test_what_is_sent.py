"""What leaves is what the operator meant, and every message tells what will happen. In both languages."""

# ruff: noqa: F811 - fixtures are imported, then named as arguments
import json
from datetime import timedelta

import pytest

from tests.browser import browser, watched_page  # noqa: F401
from tests.builders import START, add_bid, add_bids, stored
from tests.console.desk import REFRESH, desk, log_in, press, sent_terms, words  # noqa: F401
from tests.console.site import serving
from tests.pipeline.workspaces import RUN_AT, add_snapshot, bid_at, rows, small_workspace
from vbflex.errors import InputError
from vbflex.markets.terms import Direction
from vbflex.pipeline.book.review import Act, send_now, withdraw
from vbflex.pipeline.operations.heartbeat import beat
from vbflex.pipeline.workspace.clock import real_time, stopped_at
from vbflex.pipeline.workspace.folder import ADDRESSES_FILE, SETTINGS_FILE
from vbflex.store.tables import Bid, Heartbeat
from vbflex.tables.numbers import read_number
from vbflex.times import MINUTE, PERIOD

DOWN = {"direction": Direction.DOWN, "volume_mw": 5.0, "price": 20.0, "break_even_price": 60.0}


def type_terms(page, price, volume):
    page.locator("#price").fill(price)
    page.locator("#volume").fill(volume)


def test_send_now_and_approve_take_the_typed_terms_and_name_them(desk, site):
    first, second = add_bids(site.workspace, [DOWN, DOWN | {"start": START + PERIOD}])
    terms = desk.say("2 MW at 5.00 €/MWh", "2 MW a 5,00 €/MWh")
    log_in(desk, site, f"/bids/{first.id}")
    assert desk.say("Send now: 5 MW at 20.00 €/MWh", "Enviar ya: 5 MW a 20,00 €/MWh") in words(
        desk, "#buttons"
    )
    type_terms(desk, "5", "2")
    desk.evaluate(REFRESH)
    press(
        desk, f"{desk.say('Send now', 'Enviar ya')}: {terms}", then=f"{desk.say('Sent', 'Enviada')}: {terms}"
    )
    assert sent_terms(site.workspace) == [(2, 5)]

    site.set_clock(second.gate - MINUTE)
    desk.goto(f"{site.address}/bids/{second.id}")
    assert desk.say("approving sends it at once", "al aprobarla se envía en el acto") in words(desk, "#fate")
    type_terms(desk, "5", "2")
    press(
        desk,
        f"{desk.say('Approve', 'Aprobar')}: {terms}",
        then=desk.say("went to the outbox", "Pasó a la bandeja"),
    )
    assert sent_terms(site.workspace) == [(2, 5), (2, 5)]


def test_a_decimal_comma_is_read_and_a_loss_is_stated_before_it_is_accepted(desk, site):
    bid = add_bid(site.workspace, **DOWN)
    send = desk.say("Send now", "Enviar ya")
    log_in(desk, site, f"/bids/{bid.id}")
    type_terms(desk, "20,50", "5")
    desk.get_by_role(
        "button", name=desk.say("Send now: 5 MW at 20.50 €/MWh", "Enviar ya: 5 MW a 20,50 €/MWh")
    ).wait_for()
    type_terms(desk, "2.000", "5")
    desk.get_by_text(desk.say("decimals or thousands", "decimales o miles")).wait_for()

    # 5 MW for a quarter-hour, at 1,940 €/MWh above breaking even.
    dear = f"{send}: " + desk.say("5 MW at 2,000.00 €/MWh", "5 MW a 2.000,00 €/MWh")
    type_terms(desk, "2000", "5")
    press(desk, dear, then=desk.say("This can lose 2,425.00 €", "Esto puede perder 2.425,00 €"))
    with desk.expect_navigation():
        desk.locator("#go-back").click()
    assert (desk.locator("#price").input_value(), stored(site.workspace, bid).version) == ("2000", 1)
    press(desk, dear, then=desk.say("Nothing has been changed", "Aún no se ha cambiado nada"))
    assert sent_terms(site.workspace) == []
    press(
        desk,
        dear + desk.say(", accepting the loss", ", aceptando la pérdida"),
        then=desk.say("Sent", "Enviada"),
    )
    assert sent_terms(site.workspace) == [(5, 2000)]


def test_without_scripts_the_typed_terms_are_confirmed_and_never_dropped(browser, site):
    bid, page = add_bid(site.workspace, **DOWN), watched_page(browser, java_script_enabled=False)
    log_in(page, site, f"/bids/{bid.id}")
    type_terms(page, "5", "2")
    press(page, "Send now: 5 MW at 20.00 €/MWh", then="Confirm the terms that you typed")
    press(page, "Send now: 2 MW at 5.00 €/MWh", then="Sent")
    type_terms(page, "5", "1")
    press(page, "Withdraw: 2 MW at 5.00 €/MWh", then="which a withdrawal would drop")
    assert sent_terms(site.workspace) == [(2, 5)]
    page.context.close()


def test_approving_several_bids_asks_about_the_sum_of_their_losses(site):
    losing = [{"price": 91.0}, {"start": START + PERIOD, "price": 75.0}, {"start": START + 2 * PERIOD}]
    bids, client = add_bids(site.workspace, losing), site.logged_in("operator")
    form = {"decision": "approved", "bid": [f"{bid.id}@1" for bid in bids]}
    for accepted in ("", "3.00"):  # 0.75 MWh each, at 4 and at 20 €/MWh below breaking even
        assert "This can lose 18.00 €" in client.submit("/decisions", accepted_loss=accepted, **form).text
    assert {stored(site.workspace, bid).status for bid in bids} == {"proposed"}
    assert "Approved 3 bids" in client.submit("/decisions", accepted_loss="18.00", **form).text


@pytest.mark.parametrize(
    ("typed", "value"),
    [
        *(("20,50", 20.5), ("20.50", 20.5), (" −3,5 ", -3.5), ("1.234,50", 1234.5), ("1,234.50", 1234.5)),
        *(("1 234,5", 1234.5), ("0,125", 0.125), ("2 MW", 2), ("", None)),
    ],
)
def test_a_field_reads_a_number_as_a_file_does(typed, value):
    assert read_number(typed, "volume", {"mw"}) == value


@pytest.mark.parametrize(
    "typed", ["2.000", "2,000", "2.000 MW", "1,2,3", "500 kW", "nan", "inf", "1e999", "-", "0x10"]
)
def test_a_field_refuses_what_could_be_misread(typed):
    with pytest.raises(InputError, match="The volume is"):
        read_number(typed, "volume", {"mw"})


def test_the_page_and_status_say_when_nothing_is_running_and_promise_nothing(desk, site, cli):
    workspace, bid = site.workspace, add_bid(site.workspace)
    prices = 'approval = "auto"\nup_eur_mwh = 110\ndown_eur_mwh = 25'
    settings = (
        "[markets.afrr]\nenabled = false\n[markets.mfrr]\n" + prices + "\n[simulation]\nenabled = true\n"
    )
    (workspace.root / SETTINGS_FILE).write_text(settings)
    site.set_clock(now := bid.gate - 14 * MINUTE)
    add_snapshot(workspace, now, devices=2)
    (workspace.root / ADDRESSES_FILE).write_text('{"console": "http://127.0.0.1:8400"}')

    def nothing_runs():
        status = cli("status", "--workspace", workspace.root, "--now", now.isoformat())
        desk.evaluate(REFRESH)
        said = desk.say("Nothing is running", "No hay nada en marcha") in words(desk, "#banner")
        assert ("Nothing is running" in status.stdout) == said == desk.title().startswith("(1)")
        return said

    beat(workspace)
    log_in(desk, site, f"/bids/{bid.id}")
    assert not nothing_runs()
    assert words(desk, "#fate") == desk.say(
        "It will be sent at 19 Jul 17:33, unless it is rejected.",
        "Se enviará el 19 jul 17:33, salvo que se rechace.",
    )
    with workspace.database.writing() as session:  # it was killed
        session.get_one(Heartbeat, "serve").at = real_time() - timedelta(seconds=50)
    assert nothing_runs()
    assert desk.say("will not be sent by itself", "no se enviará sola") in words(desk, "#fate")
    beat(workspace, stopped=True)
    desk.goto(site.address)
    assert nothing_runs()
    for promise in desk.say(
        ("All is well", "sent unless", "bids come"), ("Todo en orden", "sale si", "ofertas a las")
    ):
        assert promise not in words(desk, "main")


def test_each_gate_has_its_own_title_and_each_state_its_true_words(desk, site, cli):
    workspace, bid = site.workspace, add_bid(site.workspace)
    site.set_clock(now := bid.gate - 14 * MINUTE)
    log_in(desk, site, "/?day=2026-07-20")
    assert desk.say("Set your prices", "Fije sus precios") in words(desk, "#day-note")
    energy = 'approval = "manual"\nup_eur_mwh = 110\ndown_eur_mwh = 25\n'
    capacity = "up_eur_mw = 5\ndown_eur_mw = 5\n"
    (workspace.root / SETTINGS_FILE).write_text(
        f"[markets.afrr]\n{energy}{capacity}[markets.mfrr]\n{energy}[simulation]\nenabled = true\n"
    )
    for act in (send_now, withdraw):
        act(workspace, bid.id, None, Act("test", stopped_at(now)))
    desk.reload()
    assert desk.say("Set your prices", "Fije sus precios") not in words(desk, "main")
    titles = desk.locator(".gate .name").all_inner_texts()
    assert len(set(titles)) == len(titles) == 5
    assert words(desk, "#gate-mfrr-energy-False .standing") == desk.say("Withdrawn: 1", "Retirada: 1")
    gates = json.loads(
        cli("status", "--workspace", workspace.root, "--now", now.isoformat(), "--json").stdout
    )["gates"]
    assert [(gate["has_bids"], gate["bids"]) for gate in gates if gate["bids"]] == [(False, {"withdrawn": 1})]


def test_a_withdrawn_bid_is_sized_and_offered_again_until_its_gate(desk, tmp_path):
    held = desk.say(
        {}, {"programme": "{ enabled = true, rules.step_mw = 0.001 }"}
    )  # each way of sizing, once
    workspace = small_workspace(
        tmp_path, {"simulation.enabled": "true", "markets.mfrr.approval": '"manual"'} | held
    )
    bid_at(workspace, RUN_AT)
    bid = max(rows(workspace, Bid), key=lambda bid: bid.volume_mw)
    for act in (send_now, withdraw):
        act(workspace, bid.id, None, Act("test", stopped_at(RUN_AT)))
    with serving(workspace, RUN_AT + MINUTE) as site:
        log_in(desk, site, f"/bids/{bid.id}")
        with desk.expect_navigation():
            desk.get_by_role(
                "button", name=desk.say("Size and offer again", "Recalcular y ofertar de nuevo")
            ).click()
        again = rows(workspace, Bid)[[row.id for row in rows(workspace, Bid)].index(f"{bid.key}-r2")]
        assert (again.status, again.price) == ("proposed", bid.price)
        assert 0.7 * bid.volume_mw < again.volume_mw <= bid.volume_mw
        with desk.expect_navigation():
            desk.get_by_role("button", name=desk.say("Send now", "Enviar ya")).click()
        assert sent_terms(workspace)[2:] == [(again.volume_mw, bid.price)]

        program = site.with_token("operator")
        assert "not a withdrawn bid" in program.post(f"/api/v1/bids/{bid.key}/offer").json()["detail"]
        program.post(f"/api/v1/bids/{bid.key}/withdraw")
        add_snapshot(workspace, RUN_AT + MINUTE, devices=1)
        assert "cannot guarantee" in program.post(f"/api/v1/bids/{bid.key}/offer").json()["detail"]
        site.set_clock(bid.gate)
        desk.reload()
        assert desk.locator("#bid-form button").count() == 0
        assert "closed" in program.post(f"/api/v1/bids/{bid.key}/offer").json()["detail"]
