"""What leaves is what the operator meant, and every message tells what will happen. In both languages."""

# ruff: noqa: F811 - fixtures are imported, then named as arguments
import json
from datetime import timedelta

import pytest

from tests.browser import browser, watched_page  # noqa: F401
from tests.builders import START, add_bid, add_bids, stored
from tests.console.desk import REFRESH, desk, log_in, press, sent_terms, words  # noqa: F401
from tests.console.site import serving
from tests.pipeline.workspaces import RUN_AT, add_snapshot, alert_kinds, bid_at, rows, small_workspace
from tests.pipeline.worlds import AUTO, add_fleet, small_world
from tests.pipeline.worlds import NOW as WORLD_NOW
from vbflex.errors import InputError
from vbflex.markets.terms import Direction, Product
from vbflex.pipeline.bidding.recheck import offer_again, recheck_standing
from vbflex.pipeline.book.review import Act, Terms, send_now, withdraw
from vbflex.pipeline.operations.heartbeat import beat
from vbflex.pipeline.workspace.clock import real_time, stopped_at
from vbflex.pipeline.workspace.folder import ADDRESSES_FILE, SETTINGS_FILE
from vbflex.store.tables import Alert, Bid, Heartbeat
from vbflex.tables.numbers import read_number
from vbflex.times import MINUTE, PERIOD

SIMULATED_MARKET = "[simulation]\nenabled = true"
ONLY_MFRR = {"afrr": "enabled = false", "rr": "enabled = false"}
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
    assert desk.say("may not be sent in time", "puede no enviarse a tiempo") in words(desk, "#fate")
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
        assert "too much risk" in program.post(f"/api/v1/bids/{bid.key}/offer").json()["detail"]
        site.set_clock(bid.gate)
        desk.reload()
        assert desk.locator("#bid-form button").count() == 0
        assert "closed" in program.post(f"/api/v1/bids/{bid.key}/offer").json()["detail"]


def with_two_bids(tmp_path):
    workspace = small_world(
        tmp_path, "es-2023", tables=SIMULATED_MARKET, step_mw=0.01, mfrr=AUTO, **ONLY_MFRR
    )
    add_fleet(workspace, WORLD_NOW, each=100)
    bid_at(workspace, WORLD_NOW)
    return workspace


def test_offering_again_asks_about_a_loss_takes_the_typed_terms_and_leaves_the_other_bids_alone(tmp_path):
    workspace = with_two_bids(tmp_path)
    down, up = rows(workspace, Bid)
    act = Act("test", stopped_at(WORLD_NOW))
    dear = send_now(workspace, down.id, None, act, Terms(price=2000))
    send_now(workspace, up.id, None, act)
    withdrawn = withdraw(workspace, dear.id, None, act)
    with serving(workspace, WORLD_NOW + MINUTE) as site:
        client, offer = site.logged_in("operator"), f"/bids/{dear.id}/offer"
        assert "This can lose" in client.submit(offer, version=withdrawn.version).text
        assert (
            "0.2 MW at 12.50"
            in client.submit(offer, version=withdrawn.version, price="12,5", volume_mw="0,2").text
        )
    add_fleet(workspace, WORLD_NOW + 2 * MINUTE, each=100)
    assert (sent_terms(workspace)[3:], stored(workspace, up).status) == ([(0.2, 12.5)], "submitted")
    recheck_standing(workspace, stopped_at(WORLD_NOW + 2 * MINUTE))
    assert (
        max(bid.volume_mw for bid in rows(workspace, Bid) if bid.key == down.key and bid.revision > 2) == 0.2
    )


def test_a_bid_that_was_lowered_by_hand_can_be_offered_again_up_to_its_first_size(tmp_path):
    workspace = with_two_bids(tmp_path)
    down, _ = rows(workspace, Bid)
    act = Act("test", stopped_at(WORLD_NOW))
    withdraw(workspace, send_now(workspace, down.id, None, act, Terms(volume_mw=0.1)).id, None, act)
    assert offer_again(workspace, down.key, None, act).volume_mw == 0.1
    withdraw(workspace, down.key, None, act)
    with pytest.raises(InputError, match=f"more than the {down.guaranteed_kw:,.0f} kW"):
        offer_again(workspace, down.key, None, act, Terms(volume_mw=down.volume_mw + 0.1))
    assert offer_again(workspace, down.key, None, act, Terms(volume_mw=0.2)).volume_mw == 0.2


def test_a_linked_bid_says_what_it_waits_for_and_a_withdrawal_what_goes_with_it(site):
    parent, client = add_bid(site.workspace), site.logged_in("operator")
    child = add_bid(site.workspace, start=START + PERIOD, links=[parent.key])
    assert "this one needs approval again" in client.get(f"/bids/{child.id}").text
    for bid in (parent, child):
        client.submit(f"/bids/{bid.id}/send", version=1)
    assert "The bid of 18:15–18:30 is linked to it" in client.get(f"/bids/{parent.id}").text
    page = client.submit(f"/bids/{parent.id}/withdraw", version=stored(site.workspace, parent).version).text
    assert "Also cancelled: mFRR energy, up (consume less), 18:15–18:30." in page


def test_what_leaves_beside_an_action_is_told_and_saving_never_sends(site):
    file, client = site.workspace.root / SETTINGS_FILE, site.logged_in("operator")
    file.write_text(file.read_text().replace('"manual"', '"auto"'))
    up, down = add_bids(site.workspace, [{}, DOWN])
    site.set_clock(up.gate - MINUTE)
    page = client.submit(f"/bids/{up.id}/edit", version=1, price="120", named="3.0 120.0 True").text
    assert ("saving would send it" in page, sent_terms(site.workspace)) == (True, [])
    page = client.submit("/decisions", decision="rejected", bid=f"{down.id}@1").text
    assert "Also went to the outbox: mFRR energy, up (consume less), 18:00–18:15: 3 MW at 110.00" in page


def test_a_refused_cancellation_is_told_and_new_terms_can_still_be_sent(site):
    bid, client = add_bid(site.workspace), site.logged_in("operator")
    for act in (send_now, withdraw):
        act(site.workspace, bid.id, None, Act("test", site.console.now))
    answer = f"bid_id,status\n{bid.id},cancellation refused\n"
    client.submit("/uploads/results", files={"file": ("answer.csv", answer)})
    assert "so it stands. vbflex cancels it again from 19 Jul 17:33" in client.get(f"/bids/{bid.id}").text
    client.submit(f"/bids/{bid.id}/send", version=stored(site.workspace, bid).version, price="120")
    assert sent_terms(site.workspace)[-1] == (3, 120)


def test_a_direct_bid_can_lose_two_quarter_hours(site):
    bid = add_bid(site.workspace, direct=True)
    page = site.logged_in("operator").submit(f"/bids/{bid.id}/send", version=1, price="-105").text
    assert "This can lose 300.00 €" in page  # 3 MW for half an hour, 200 €/MWh short


def test_taking_back_the_backing_of_sold_capacity_is_warned_of_and_an_alert_that_grows_is_news_again(site):
    workspace, client, file = site.workspace, site.logged_in("operator"), site.workspace.root / SETTINGS_FILE
    file.write_text(
        file.read_text().replace("[markets.afrr]", "[markets.afrr]\nup_eur_mwh = 150\ndown_eur_mwh = 9")
    )
    capacity = {"market": "afrr", "product": Product.CAPACITY}
    for sold in add_bids(workspace, [capacity, capacity | {"start": START + PERIOD}]):
        client.submit(f"/bids/{sold.id}/send", version=1)
        client.submit(
            "/uploads/results", files={"file": ("answer.csv", f"bid_id,status\n{sold.id},awarded\n")}
        )
    backing = [bid for bid in rows(workspace, Bid) if bid.product is Product.ENERGY]
    for bid in backing:
        client.submit(f"/bids/{bid.id}/send", version=1)
    assert alert_kinds(workspace) == []
    for bid in backing:
        assert "It backs sold capacity" in client.get(f"/bids/{bid.id}").text
        assert (
            "<title>(1) "
            in client.submit(f"/bids/{bid.id}/withdraw", version=stored(workspace, bid).version).text
        )
        assert (
            "<title>Alerts" in client.submit("/alerts/acknowledge", alert=rows(workspace, Alert)[-1].id).text
        )
    assert "lacks 2 backing bids" in rows(workspace, Alert)[-1].message
