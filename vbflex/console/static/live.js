// Keeps a page current: countdowns, slow panels, and a refresh that leaves the operator's work alone.
"use strict";

const REFRESH_MS = 10_000;
const SOON_S = 5 * 60;
const madrid = new Intl.DateTimeFormat("en-GB", { timeZone: "Europe/Madrid", timeStyle: "medium" });

// Gates close by the server's clock, whatever this device's says.
let clockOffsetMs = Date.parse(document.body.dataset.now) - Date.now();

function timeLeft(seconds) {
  const two = (number) => String(Math.floor(number)).padStart(2, "0");
  if (seconds < 3600) return `${Math.floor(seconds / 60)} min ${two(seconds % 60)} s`;
  if (seconds < 48 * 3600) return `${Math.floor(seconds / 3600)} h ${two((seconds / 60) % 60)} min`;
  return say("days", { days: Math.floor(seconds / 86400) });
}

function tick() {
  const now = Date.now() + clockOffsetMs;
  document.getElementById("clock").textContent = madrid.format(now);
  for (const countdown of document.querySelectorAll(".countdown")) {
    const seconds = (Date.parse(countdown.dateTime) - now) / 1000;
    countdown.textContent = seconds > 0 ? timeLeft(seconds) : countdown.dataset.over;
    countdown.classList.toggle("soon", seconds > 0 && seconds < SOON_S);
  }
}

async function fetchPage(address, options) {
  const response = await fetch(address, options).catch(() => {
    throw new Error(say("no_answer"));
  });
  if (response.redirected) throw new Error(say("login_ended"));
  const page = new DOMParser().parseFromString(await response.text(), "text/html");
  if (!response.ok) throw new Error(page.querySelector(".empty .text")?.textContent ?? say("failed"));
  return page;
}

let pressing = false;
let freshAt = Date.now() + clockOffsetMs;
const served = new Map([...document.querySelectorAll("[data-live]")].map((part) => [part.id, part.outerHTML]));

function takeNews(page, parts) {
  const [picked, focused] = [selection(), document.activeElement];
  for (const part of page.querySelectorAll(parts)) {
    const old = document.getElementById(part.id);
    if (!old || served.get(part.id) === part.outerHTML) continue;
    if (old.matches("[data-keeps-typing]") && [...old.querySelectorAll("input")].some(isTyped)) continue;
    served.set(part.id, part.outerHTML);
    const { scrollLeft } = old;
    old.replaceWith(part);
    part.scrollLeft = scrollLeft;
  }
  restoreSelection(picked);
  if (!focused.isConnected) document.getElementById(focused.id)?.focus({ preventScroll: true });
  // Logging in again in another tab changes the token.
  for (const field of document.querySelectorAll("[name=csrf]")) field.value = page.querySelector("[name=csrf]").value;
  const count = /^\(\d+\) /;
  const alone = document.body.dataset.refresh === "/banner";
  document.title = alone ? (page.title.match(count)?.[0] ?? "") + document.title.replace(count, "") : page.title;
  freshAt = Date.parse(page.body.dataset.now);
  clockOffsetMs = freshAt - Date.now();
  tick();
  drawCharts();
}

async function refresh() {
  const offline = document.getElementById("offline");
  try {
    const options = { headers: { "X-Refresh": "1" }, signal: AbortSignal.timeout(REFRESH_MS) };
    const page = await fetchPage(document.body.dataset.refresh, options);
    offline.hidden = true;
    // Text that is being selected stays as it is, but the banner must never go stale.
    if (!pressing) takeNews(page, getSelection().type === "Range" ? "#banner, #alert-count" : "[data-live]");
  } catch (error) {
    offline.textContent = `${error.message} ${say("as_of", { time: madrid.format(freshAt) })}`;
    offline.hidden = false;
  }
}

async function loadPanel(panel) {
  try {
    panel.replaceChildren(...(await fetchPage(panel.dataset.load)).body.childNodes);
    if (panel.querySelector("[data-again]")) setTimeout(loadPanel, 1000, panel);
    else drawCharts();
  } catch (error) {
    panel.querySelector("p").textContent = error.message;
    panel.querySelector("progress")?.remove();
  }
}

tick();
setInterval(tick, 1000);
document.querySelectorAll("[data-load]").forEach(loadPanel);
setInterval(refresh, REFRESH_MS);
document.addEventListener("visibilitychange", () => document.hidden || refresh());
for (const name of ["pointerdown", "pointerup", "pointercancel", "dragend", "contextmenu"]) {
  document.addEventListener(name, () => (pressing = name === "pointerdown"));
}
