// Conveniences for forms. The server checks everything again, and every form works without them.
"use strict";

const pickBoxes = () => [...document.querySelectorAll("input[type=checkbox][name=bid]")];

function showSelection(remark = "") {
  const count = document.getElementById("picked");
  if (!count) return;
  const boxes = pickBoxes();
  const picked = boxes.filter((box) => box.checked).length;
  const all = document.getElementById("pick-all");
  if (all) Object.assign(all, { checked: picked === boxes.length, indeterminate: picked > 0 && picked < boxes.length });
  count.textContent = `${picked ? say("selected", { picked, all: boxes.length }) : say("select")} ${remark}`;
  for (const button of count.form.querySelectorAll("[name=decision]")) button.disabled = !picked;
}

// A box's value holds the bid's version, so a bid that changed meanwhile is never left selected.
function restoreSelection(values) {
  const kept = pickBoxes().filter((box) => (box.checked = values.includes(box.value)));
  const lost = values.length - kept.length;
  if (lost) document.body.dataset.remark = say("unselected", { lost });
  showSelection(document.body.dataset.remark);
}

const selection = () => pickBoxes().filter((box) => box.checked).map((box) => box.value);

// The server reads the typed terms and words the buttons. Until it has, none can be pressed.
let asking;
async function nameTerms(form) {
  const holder = form.querySelector("#buttons");
  if (!holder) return;
  const enable = (enabled) => holder.querySelectorAll("button").forEach((button) => (button.disabled = !enabled));
  asking?.abort();
  const { signal } = (asking = new AbortController());
  enable(false);
  const typed = [...new FormData(form)].filter(([name]) => ["price", "volume_mw", "divisible", "version"].includes(name));
  try {
    const page = await fetchPage(`${form.dataset.buttons}?${new URLSearchParams(typed)}`, { signal });
    if (!signal.aborted) holder.replaceChildren(...page.body.childNodes);
  } catch {
    // The server asks before it acts on terms that the button did not name.
    if (!signal.aborted) enable(true);
  }
}

function showWaiting(form, text) {
  const line = Object.assign(document.createElement("p"), { className: "working", textContent: text, role: "status" });
  line.append(document.createElement("progress"));
  form.querySelector(".working")?.remove();
  form.append(line);
}

// After a refusal, or a question that was not answered, the page comes back with what was typed.
function restoreDraft() {
  const draft = JSON.parse(sessionStorage.getItem("draft"));
  if (draft && document.querySelector(".question")) {
    return sessionStorage.setItem("draft", JSON.stringify({ ...draft, asked: true }));
  }
  sessionStorage.removeItem("draft");
  const declined = draft?.asked && !document.querySelector("div.notice.done");
  if (draft?.path !== location.pathname || !(declined || document.querySelector("div.notice.refused"))) return;
  for (const [id, value] of draft.fields) {
    const field = document.getElementById(id);
    if (field) field[typeof value === "boolean" ? "checked" : "value"] = value;
  }
  restoreSelection(draft.selection);
}

const isTyped = (field) => (field.type === "checkbox" ? field.checked !== field.defaultChecked : field.value !== field.defaultValue);

let lastPicked = null;
document.addEventListener("click", ({ target, shiftKey }) => {
  const boxes = pickBoxes();
  if (target.id === "pick-all") {
    // Approving everything must not undo a rejection unnoticed.
    const wanted = boxes.filter((box) => box.dataset.status !== "rejected");
    const ticking = !(wanted.length ? wanted : boxes).every((box) => box.checked);
    for (const box of boxes) box.checked = ticking && (!wanted.length || wanted.includes(box));
  } else if (boxes.includes(target)) {
    const ends = [boxes.findIndex((box) => box.id === lastPicked), boxes.indexOf(target)].sort((a, b) => a - b);
    if (shiftKey && ends[0] >= 0) for (const box of boxes.slice(ends[0], ends[1] + 1)) box.checked = target.checked;
    lastPicked = target.id;
  } else return;
  delete document.body.dataset.remark;
  showSelection();
});

// Typing a date changes it at every digit, so a typed one waits for Enter.
let typing = false;
document.addEventListener("pointerdown", () => (typing = false));
document.addEventListener("change", ({ target }) => {
  if (target.dataset.maxMb) {
    const tooLarge = target.files[0]?.size > target.dataset.maxMb * 1e6;
    target.setCustomValidity(tooLarge ? say("too_large", { size: target.dataset.maxMb }) : "");
  }
  if (target.form?.matches("[data-submit-on-change]") && !(typing && target.type === "date")) target.form.requestSubmit();
});

document.addEventListener("keydown", (event) => {
  const { target, key } = event;
  typing = true;
  if (key === "Enter" && target.type === "date") target.form.requestSubmit();
  const boxes = pickBoxes();
  if (boxes.includes(target) && (key === "ArrowDown" || key === "ArrowUp")) {
    event.preventDefault();
    boxes[boxes.indexOf(target) + (key === "ArrowDown" ? 1 : -1)]?.focus();
  }
});

document.addEventListener("submit", (event) => {
  const { target: form, submitter } = event;
  if (form.method !== "post") return;
  // A second click would be told that the first had changed the bid.
  const repeated = event.timeStamp - form.dataset.sentAt < 3000;
  if (repeated || (submitter?.dataset.confirm && !confirm(submitter.dataset.confirm))) return event.preventDefault();
  form.dataset.sentAt = event.timeStamp;
  setTimeout(() => showWaiting(form, submitter?.dataset.waiting ?? say("working")), 700);
  if (form.elements.language && document.body.dataset.refresh === "/banner" && !document.querySelector(".question")) {
    form.elements.back.value = location.pathname + location.search;
  }
  if (form.closest(".question")) return;
  const fields = [...form.querySelectorAll("input[id]:not([type=file], [name=bid], #pick-all)")];
  const typed = fields.map((field) => [field.id, field.type === "checkbox" ? field.checked : field.value]);
  sessionStorage.setItem("draft", JSON.stringify({ path: location.pathname, fields: typed, selection: selection() }));
});

document.addEventListener("input", ({ target }) => target.matches("[data-term]") && nameTerms(target.form));
document.addEventListener("reset", ({ target }) => setTimeout(() => nameTerms(target)));
// This also follows the Back button, with which a browser puts back what was typed.
addEventListener("pageshow", () => {
  document.querySelector(".working")?.remove();
  const typed = [...document.querySelectorAll("[data-term]")].find(isTyped);
  if (typed) nameTerms(typed.form);
});
showSelection();
restoreDraft();
