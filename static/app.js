// Conveniences only: every page works without this file.
"use strict";

const all = (selector, root = document) => [...root.querySelectorAll(selector)];

// The server writes times, and reads dates, in the zone that this cookie names.
const { zoneCookie, path } = document.currentScript.dataset;
const secure = location.protocol === "https:" ? "; Secure" : "";
document.cookie = `${zoneCookie}=${Intl.DateTimeFormat().resolvedOptions().timeZone}; path=${path}; SameSite=Lax${secure}`;

for (const button of all(".menu")) {
  button.hidden = false;
  button.addEventListener("click", () => button.setAttribute("aria-expanded", button.ariaExpanded !== "true"));
}

if (document.activeElement === document.body) {
  const firstEmpty = all("[data-focus] .field input").find((input) => !input.value);
  (document.querySelector("[aria-invalid]") ?? firstEmpty)?.focus();
}

for (const button of all("[data-copy]")) {
  const field = document.getElementById(button.dataset.copy);
  const select = () => (field.select ? field.select() : getSelection().selectAllChildren(field));
  field.addEventListener("focus", select);
  button.hidden = false;
  button.addEventListener("click", async () => {
    try {
      await navigator.clipboard.writeText(field.value ?? field.textContent);
    } catch {
      select(); // there is no clipboard object over plain http
      if (!document.execCommand("copy")) return;
    }
    button.textContent = button.dataset.copied;
  });
}

for (const master of all("[data-all]")) {
  const boxes = all("[name=ids]", master.form);
  const count = () => {
    const ticked = boxes.filter((box) => box.checked).length;
    master.checked = ticked === boxes.length;
    master.indeterminate = ticked > 0 && !master.checked;
    const label = master.form.querySelector("[data-ticked]");
    if (label) label.textContent = ticked ? `${ticked} ticked:` : "With the ticked ones:";
  };
  master.hidden = false;
  master.addEventListener("input", () => boxes.forEach((box) => (box.checked = master.checked)));
  master.form.addEventListener("change", count);
  count();
}

// After another choice, what an import's preview shows is no longer what it would store.
for (const form of all("[data-previews]")) {
  form.addEventListener("input", () => {
    form.querySelector("[name=plan]")?.remove();
    form.querySelector("[name=preview]").classList.add("primary");
    form.querySelector("output").textContent = "See what your choices change.";
  });
}

// The granting page, and the page that adds a group's members

const granting = document.querySelector("[data-granting], [data-picking]");
const ticked = (name) => all(`[name=${name}]:checked:enabled`, granting);

// What a ticked farm, or the whole tenant, includes already cannot be picked as well.
function disableIncluded() {
  const everything = granting.querySelector("[value=tenant]").checked;
  for (const branch of all(".branch", granting)) {
    const [farm, ...parcels] = all("input", branch);
    farm.disabled = everything;
    for (const parcel of parcels) parcel.disabled = everything || farm.checked;
  }
}

function inWords(name, missing) {
  const labels = ticked(name).map((input) => input.dataset.label);
  const few = labels.length > 4 ? [...labels.slice(0, 3), `${labels.length - 3} more`] : labels;
  const words = document.createElement(labels.length ? "b" : "i");
  words.textContent = new Intl.ListFormat("en-GB").format(few) || missing;
  return words;
}

function summarise() {
  if (!granting.matches("[data-granting]")) return;
  disableIncluded();
  const [who, role, where] = [inWords("who", "someone"), inWords("role_id", "a role"), inWords("where", "a place")];
  granting.querySelector("output").replaceChildren("Give ", who, ticked("role_id").length ? " the role " : " ", role, " on ", where, ticked("may_share").length ? ", and let them share it." : ".");
}

// Asks the server for the same page as the Search button would, and takes one list from it.
function searchWhileTyping(finder) {
  const name = finder.dataset.finds;
  const state = () => JSON.stringify([finder.value, ticked(name).map((input) => input.value)]);
  let timer;
  const soon = () => {
    clearTimeout(timer);
    timer = setTimeout(search, 150);
  };
  const search = async () => {
    const asked = state();
    const body = new URLSearchParams([...new FormData(granting), ["search", name]]);
    const answer = await fetch(location.href, { method: "POST", body });
    const list = new DOMParser().parseFromString(await answer.text(), "text/html").getElementById(name);
    if (!list) return location.assign(location.pathname + location.search); // the session has ended
    if (asked !== state()) return soon();
    const focused = document.activeElement.closest(`#${name} input`)?.value;
    document.getElementById(name).replaceWith(list);
    summarise();
    all("input", list).find((input) => input.value === focused)?.focus();
  };
  finder.closest(".finder").querySelector("button").remove();
  finder.addEventListener("input", soon);
  finder.addEventListener("keydown", (event) => event.key === "Enter" && event.preventDefault());
}

if (granting) {
  granting.addEventListener("change", summarise);
  // Back must not bring up the last grant's ticks: the next farm would go to that person too.
  addEventListener("pageshow", (event) => event.persisted && location.replace(location.pathname + location.search));
  all("[data-finds]", granting).forEach(searchWhileTyping);
  summarise();
}
