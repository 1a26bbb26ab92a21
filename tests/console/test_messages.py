import json
import re
import shutil
import sqlite3
from contextlib import closing

import pytest

from tests.builders import NOW, START, add_bid, make_workspace
from tests.console import catalogues
from tests.console.catalogues import COMMAND, DOMAINS, forms
from tests.console.sentences import ROOT, messages_in
from tests.pipeline import worlds
from vbflex.console.language import catalogue, speaking
from vbflex.console.messages import translated
from vbflex.errors import VbflexError
from vbflex.markets.terms import Direction
from vbflex.pipeline.bidding.run_inputs import fresh_snapshot
from vbflex.pipeline.book.results import import_results
from vbflex.pipeline.book.review import Act, edit, send_now, withdraw
from vbflex.pipeline.book.sending import EVERYTHING, submit
from vbflex.pipeline.intake.imports import import_observations, import_snapshot
from vbflex.pipeline.workspace.clock import stopped_at
from vbflex.pipeline.workspace.configuration import read_settings
from vbflex.store.tables import Alert
from vbflex.tables import Upload
from vbflex.times import MINUTE

CLOCK = stopped_at(NOW)
ANA = Act("ana (console)", CLOCK)
BID = "mfrr-energy-20260719T1600Z-up-r1"
FIELD = re.compile(r"\{(\w+)(?::(\w+))?\}")
SAMPLES = {
    "": ("a-1.5", "a-1.5"),
    "key": ("b_2,500", "b_2,500"),
    "value": ("'1.5. Stopped.'", "'1.5. Stopped.'"),
    "list": ("c, up or d", "c, up o d"),
    "names": ("e 1.5 and 1,200 more", "e 1.5 y 1.200 más"),
    "number": ("8,736.5", "8.736,5"),
    "message": ("the simulated market", "el mercado simulado"),
    "phrase": ("energy", "energía"),
    "source": ("fleet 1.5.csv", "fleet 1.5.csv"),
    "text": ("2.5 went up", "2.5 went up"),
}


def pieces(text):
    with speaking("es"):
        return translated(text)


def spanish(text):
    assert [piece for piece, known in pieces(text) if not known] == []
    return "".join(piece for piece, _ in pieces(text))


def refusal(function, *arguments, **options):
    with pytest.raises(VbflexError) as raised:
        function(*arguments, **options)
    return spanish(str(raised.value))


def upload(*lines, name="my file.csv"):
    return Upload(name, "\n".join([*lines, ""]).encode())


@pytest.mark.parametrize("domain", DOMAINS)
def test_a_catalogue_is_current_and_fully_translated(domain):
    wanted = catalogues.updated(domain)
    advice = f"Run `{COMMAND}`, and translate what it prints."
    is_current = catalogues.text_of(wanted) == catalogues.path_of(domain).read_text(encoding="utf-8")
    assert catalogues.untranslated(wanted) == [], advice
    assert is_current, advice


@pytest.mark.parametrize("domain", DOMAINS)
def test_a_translation_has_the_fields_of_its_english(domain):
    def fields(texts):
        return [{name for name, _ in FIELD.findall(text)} - {"count"} for text in forms(texts)]

    assert [m.id for m in catalogue(domain, "es") if m.id and fields(m.id) != fields(m.string)] == []


def test_every_entry_is_recognised_as_itself():
    wrong = {}
    for entry in filter(lambda entry: entry.id, catalogue("messages", "es")):
        samples = {number: SAMPLES[kind] for number, kind in FIELD.findall(entry.string)}
        english, expected = (
            FIELD.sub(lambda field, side=side, samples=samples: samples[field[1]][side], text)
            for side, text in enumerate((entry.id, entry.string))
        )
        if "fragment" in entry.flags:
            english, expected = f"f.csv, line 2: {english}", f"f.csv, línea 2: {expected}"
        if pieces(english) != [(expected, True)]:
            wrong[english] = pieces(english)
    assert wrong == {}


def test_the_extractor_writes_out_each_form_of_a_message_and_skips_what_no_page_shows():
    source = """
def check(bid, late):
    "A docstring."
    log.warning("Only for the log.")
    at = f" at {bid.price:g} €" if late else ""
    raise InputError(f"Sold {counted(3, 'bid')}{at}. Look {'now' if late else 'later'}.")
"""
    assert set(messages_in(source)) == {
        *("Sold {0} at {1} €.", "Sold {0}.", "Look now.", "Look later.", "1 bid", "{0} bids")
    }


def test_english_is_left_whole():
    assert translated("Stopped. 8,736 kW guaranteed") == [("Stopped. 8,736 kW guaranteed", True)]


def test_an_unknown_sentence_stays_english_between_known_ones():
    assert pieces("Stopped. Bid a-1 is haunted, so it cannot be sent.\n1,385 kW guaranteed") == [
        ("Detenida.", True),
        (" ", True),
        ("Bid a-1 is haunted, so it cannot be sent.", False),
        ("\n", True),
        ("1.385 kW garantizados", True),
    ]


@pytest.mark.parametrize(
    "reason",
    [
        *("up", "price", "3 devices", "price and volume", "price: up", "Bid went up", "Bid was rejected."),
        *("Fleet has no margin.", "tank is empty", "Luis is missing.", "Luis imported prices", "Write Ana."),
        *("Choose the cheaper one", "from Ana to Luis", "up (Ana)", "price too low", "In doubt"),
        *("observations at noon were wrong", "There is no market today", "Precio de 1.200,5"),
    ],
)
def test_an_operators_own_words_are_kept(reason):
    assert pieces(reason) == [(reason, False)]
    assert spanish(f"price 110.0 to 99.5: {reason}") == f"precio de 110,0 a 99,5: {reason}"


def test_text_that_fits_in_very_many_ways_is_given_up_whole():
    for unit in ("a.csv and ", "'", "(", "x; ", "In ", "a.b: ", "x. ", "1,", '"a ', "price 1 to 2, "):
        for length in (2_400, 19_000, 1_000_000):
            text = unit * (length // len(unit)) + "?"
            assert "".join(piece for piece, _ in pieces(text)) == text


def test_refused_actions(workspace):
    add_bid(workspace)
    assert refusal(edit, workspace, BID, None, ANA, volume_mw=4.5) == (
        "4,5 MW superan los 3.250 kW para los que se calculó esta oferta."
    )
    assert refusal(edit, workspace, BID, None, ANA, volume_mw=1.5) == (
        "El mercado de Regulación terciaria (mFRR) admite volúmenes desde 1 MW en escalones de 1 MW, no 1,5."
    )
    assert refusal(withdraw, workspace, BID, None, ANA) == (
        f"La oferta {BID} está propuesta, por lo que no puede pasar a retirada."
    )
    edit(workspace, BID, None, ANA, price=120.0)
    assert refusal(send_now, workspace, BID, 0, ANA) == (
        f"La oferta {BID} cambió antes de su acción: el 2026-07-18 12:00+02:00, ana (consola) dejó {BID} "
        "sustituida (sustituida por la revisión 2). Vuelva a revisarla."
    )


def test_the_reason_of_an_edit(workspace):
    act = Act("ana (console)", CLOCK, "prices are up 2.5%")
    bid = edit(workspace, add_bid(workspace).id, None, act, price=120.5, volume_mw=2.0, divisible=False)
    assert spanish(bid.reason) == (
        "precio de 110,0 a 120,5, volumen de 3,0 a 2,0 MW, de divisible a indivisible: prices are up 2.5%"
    )


def test_the_alert_of_a_withdrawal(workspace):
    for direction in Direction:
        send_now(workspace, add_bid(workspace, direction=direction).id, None, ANA)
    for direction in Direction:
        add_bid(workspace, direction=direction, volume_mw=0.0, guaranteed_kw=250.0, baseline_kw=8736.0)
    submit(workspace, CLOCK, EVERYTHING)
    [alert] = worlds.rows(workspace, Alert)
    assert spanish(alert.message) == (
        f"La oferta {BID} se ha retirado: la revisión 2 garantiza 250 kW sobre una línea base de 8.736 kW. "
        "vbflex también ha reducido o retirado 1 oferta más: mfrr-energy-20260719T1600Z-down-r1."
    )


def test_a_stale_snapshot(tmp_path):
    workspace = make_workspace(tmp_path, "[fleet]\nmax_age_min = 30")
    worlds.add_fleet(workspace, START - 1500 * MINUTE, each=1)
    with workspace.database.reading() as session:
        assert spanish(fresh_snapshot(session, workspace, START)) == (
            "La instantánea más reciente de la flota, del 2026-07-18 17:00+02:00, tiene 1.500 minutos de "
            "antigüedad, y el límite es de 30."
        )


def test_a_bad_fleet_file(workspace):
    file = upload(
        "device_id,kind,rated_power_kw", "a,water_heater,4500", "b,frige,", "c,,", "d,fridge,No. 1.5 or so"
    )
    assert refusal(import_snapshot, workspace, file, CLOCK).splitlines() == [
        "my file.csv, línea 2: rated_power_kw es 4500, por encima de cualquier termo (de 0,02 a 500). "
        "Si está en vatios, escriba 4.5.",
        "my file.csv, línea 3: kind es 'frige', que no es ninguno de estos: fridge, water_heater, heat_pump. "
        "¿Quería decir 'fridge'?",
        "my file.csv, línea 4: kind está vacío. Rellénelo o elimine la fila.",
        "my file.csv, línea 5: rated_power_kw es 'No. 1.5 or so', que no es un número. "
        "Escriba un número o deje la celda vacía.",
    ]


def test_the_longest_list_of_problems_is_translated_to_its_end(workspace):
    file = upload("device_id,kind,rated_power_kw", *(f"d{n},water_heater,4500" for n in range(1220)))
    assert refusal(import_snapshot, workspace, file, CLOCK).endswith("\nmy file.csv: y 1.200 problemas más.")


def test_the_warnings_of_a_snapshot(workspace):
    file = upload("device_id,kind,temperature_c,colour", "Casa 1.5,fridge,,red", *["b,fridge,4,red"] * 3)
    assert {spanish(warning) for warning in import_snapshot(workspace, file, CLOCK).warnings} == {
        "Se ha ignorado la columna 'colour'.",
        "Se ha prescindido de 2 filas repetidas.",
        "Se desconoce la temperatura de 1 dispositivo (Casa 1.5).",
    }


def test_a_bad_file_of_observations(workspace):
    file = upload("time,temp_air_c", "2026-07-18 01:00,20", "2026-07-18 01:00,21", name="export")
    assert refusal(import_observations, workspace, file, NOW) == (
        "export, línea 3: 2026-07-18 01:00+02:00 se repite (línea 2) con otros valores. "
        "Deje solo una de las dos filas."
    )


def test_a_bad_results_file(workspace):
    send_now(workspace, add_bid(workspace).id, None, ANA)
    file = upload("bid_id,outcome,volume_mw", f"{BID},awarded,3.5")
    assert refusal(import_results, workspace, file, CLOCK, "ana") == (
        f"my file.csv, línea 2: La oferta {BID} era de 3 MW, por lo que no se pueden tomar de ella 3,5 MW."
    )


def test_bad_settings_keep_their_values_as_the_file_must_write_them(tmp_path):
    (path := tmp_path / "vbflex.toml").write_text("[prediction]\nrisk = 0.75\nrisc = 1")
    assert refusal(read_settings, path).splitlines() == [
        f"{path}: prediction.risk es 0.75: debe ser menor o igual que 0.5.",
        f"{path}: prediction.risc no es un parámetro de la configuración. ¿Quería decir prediction.risk?",
    ]


def test_all_that_an_old_workspace_stored_is_translated(tmp_path):
    copy = shutil.copy(ROOT / "tests" / "fixtures" / "format-0002" / "vbflex.db", tmp_path)
    with closing(sqlite3.connect(copy)) as database:
        texts = database.execute(
            "SELECT reason FROM audit UNION SELECT actor FROM audit UNION SELECT message FROM alert "
            "UNION SELECT weather_source FROM biddingrun UNION SELECT source FROM snapshot"
        ).fetchall()
        notes = [json.loads(row[0]) for row in database.execute("SELECT notes FROM biddingrun")]
    assert {spanish(text) for row in (*texts, *notes) for text in row if text} >= {
        "el mercado simulado",
        "el paso de envío",
        "0,3 MW asignados",
        "clima sintético de Madrid, con corrección según observaciones simuladas en madrid; errores por defecto",
        "Puede que la flota ya no sea capaz de entregar mfrr-energy-20260719T0915Z-down-r1, y el cierre ya ha pasado.",
        "Se ha movido un archivo a inbox/rejected. bad.csv, línea 2: kind es 'toaster', que no es ninguno de estos: "
        "fridge, water_heater, heat_pump.",
    }


@pytest.mark.parametrize(
    ("english", "expected"),
    [
        (
            "PVGIS typical year at 40.417, -3.704, corrected by observations at madrid; errors learned from 21 days"
            " | sun: the mean sun of recent days, with no recent observation; default errors",
            "año tipo de PVGIS en 40.417, -3.704, con corrección según observaciones en madrid; errores aprendidos "
            "de 21 días | sol: el sol medio de los últimos días, sin observaciones recientes; errores por defecto",
        ),
        (
            "ESIOS has not given all the prices of 2026-07-17, 2026-07-18: day_ahead, imbalance_up. ESIOS "
            "(esios.example) asked not to be called before 2026-07-19 14:20+02:00: status 429: Quota used.",
            "ESIOS no ha dado todos los precios del 2026-07-17, 2026-07-18: day_ahead, imbalance_up. ESIOS "
            "(esios.example) pidió no recibir peticiones antes de 2026-07-19 14:20+02:00: estado 429: Quota used.",
        ),
        (
            "The Dask cluster at tcp://a:1 failed (its worker tcp://b:2 has vbflex 0.1.0+5f3a9c01, "
            "not 0.2.0+e3e2b969), so trials run on this machine.",
            "El clúster de Dask en tcp://a:1 ha fallado (su proceso de trabajo tcp://b:2 tiene vbflex 0.1.0+5f3a9c01, "
            "y no 0.2.0+e3e2b969), por lo que los ensayos se ejecutan en esta máquina.",
        ),
        (
            "Open-Meteo forecast at 40.417, -3.704 (weather data by Open-Meteo.com, CC BY 4.0), taken as exact",
            "previsión de Open-Meteo en 40.417, -3.704 (datos meteorológicos de Open-Meteo.com, CC BY 4.0), "
            "sin margen de error",
        ),
        (
            "The heat pumps have no recent weather observation at soria (the last is of 2026-07-19 18:00+02:00), vigo.",
            "Las bombas de calor no tienen observaciones meteorológicas recientes en soria (la última es del "
            "2026-07-19 18:00+02:00), vigo.",
        ),
        (
            f"Capacity sold for 2026-07-19 lacks 2 backing bids, which is penalised. That of {BID} was refused. "
            f"Edit {BID} to send it again.",
            "La capacidad vendida para el 2026-07-19 carece de 2 ofertas de respaldo, lo que se penaliza. "
            f"La de {BID} fue denegada. Modifique {BID} para volver a enviarla.",
        ),
        (
            "The dispatcher commands nothing. The broker at broker:8883 is of no use: it refused the login "
            "(Not authorized). Check the user in dispatch.broker and VBFLEX_MQTT_PASSWORD.",
            "El despachador no da ninguna orden. No se puede usar el bróker de broker:8883: rechazó el inicio de "
            "sesión (Not authorized). Revise el usuario de dispatch.broker y VBFLEX_MQTT_PASSWORD.",
        ),
        (
            f"Bid {BID} was refused: Message fully rejected (A02); Bid not accepted (B09).",
            f"La oferta {BID} fue denegada: Mensaje rechazado en su totalidad (A02); Oferta no aceptada (B09).",
        ),
        (
            "1,385 kW guaranteed; approved as an earlier revision was",
            "1.385 kW garantizados; aprobada, como una revisión anterior",
        ),
        (
            f"Bid {BID} was lowered from 0.7 to 0.2 MW, with only 200 kW guaranteed on the snapshot of "
            "2026-07-19 17:20+02:00.",
            f"La oferta {BID} se ha reducido de 0,7 a 0,2 MW, con solo 200 kW garantizados según la instantánea del "
            "2026-07-19 17:20+02:00.",
        ),
        ("ana (API) imported results.xml", "ana (API) importó results.xml"),
    ],
)
def test_a_message_made_of_others(english, expected):
    assert spanish(english) == expected
