"""Remakes the manual's pictures, from the tutorials and from `vbflex demo`: `make pictures`.

Name some of them to make only those, as in `python -m tests.manual.pictures console run-a-desk`.
"""

import io
import subprocess
import sys
import tempfile
from datetime import datetime
from pathlib import Path

from PIL import Image

from tests.browser import launched, watched_page
from tests.console.site import PASSWORD, serving
from tests.manual import desk
from tests.manual.tutorial import DOCS, Tutorial
from vbflex.deployments.processes import claim_port
from vbflex.pipeline.workspace.folder import Workspace

DURING_THE_DEMO = datetime.fromisoformat("2026-07-19T18:03+02:00")


def save(png, name):
    """With a palette, a picture takes a third of the bytes."""
    Image.open(io.BytesIO(png)).convert("RGB").quantize(256, Image.Quantize.MAXCOVERAGE).save(
        DOCS / name, optimize=True
    )
    print(f"{name}: {(DOCS / name).stat().st_size // 1000} kB")


def photograph(page, name, height):
    page.set_viewport_size({"width": page.viewport_size["width"], "height": height})
    page.wait_for_selector(".loading", state="detached", timeout=150_000)
    page.evaluate("drawCharts().then(() => null)")
    page.mouse.move(0, 0)
    save(page.screenshot(), name)


def size_a_fleet(folder, _):
    (tutorial := Tutorial("size-a-fleet", folder)).follow()
    save((tutorial.folder / "size-a-fleet.png").read_bytes(), "tutorials/size-a-fleet.png")


def first_bid(folder, page):
    (tutorial := Tutorial("first-bid", folder)).follow(until="vbflex init")
    page.set_viewport_size({"width": 1000, "height": 800})
    page.goto((tutorial.folder / "pilot-fitted.html").as_uri())
    chart = page.locator("img").first.bounding_box()
    top = {"x": 0, "y": 0, "width": 1000, "height": chart["y"] + chart["height"]}
    save(page.screenshot(clip=top, full_page=True), "tutorials/calibration.png")


def run_a_desk(folder, page):
    ports = {f"VBFLEX_SERVE__{name}_PORT": str(claim_port("127.0.0.1", 0)) for name in ("CONSOLE", "PREFECT")}
    (tutorial := Tutorial("run-a-desk", folder, **ports)).follow(until="vbflex serve")
    with tutorial.leaving_running() as (_, log):
        desk.create_the_operator(page, log)
        desk.open_the_last_proposed_bid(page)
        photograph(page, "tutorials/review.png", 735)
        desk.approve_and_send(page)
        desk.cause_an_alert_and_acknowledge_it(tutorial, page)
    tutorial.follow(until="vbflex console")
    with tutorial.leaving_running():
        desk.go_to(page, "Deliveries")
        photograph(page, "tutorials/delivery.png", 780)


def console(folder, page):
    subprocess.run([sys.executable, "-m", "vbflex", "demo", "--workspace", folder], check=True)
    with serving(Workspace(folder), DURING_THE_DEMO) as site:
        page.goto(site.address)
        page.fill("[name=name]", site.account("operator"))
        page.fill("[name=password]", PASSWORD)
        page.keyboard.press("Enter")
        page.wait_for_selector("header.top")
        photograph(page, "console.png", 940)


MAKERS = {"size-a-fleet": size_a_fleet, "first-bid": first_bid, "run-a-desk": run_a_desk, "console": console}

if __name__ == "__main__":
    with launched() as chromium:
        for name in sys.argv[1:] or MAKERS:
            with tempfile.TemporaryDirectory(prefix="vbflex-pictures-") as folder:
                MAKERS[name](Path(folder), watched_page(chromium, 1280, locale="en-GB"))
