// Conveniences only: every page works without this file.
"use strict";

const all = (selector, root = document) => [...root.querySelectorAll(selector)];

for (const button of all(".menu")) {
  button.hidden = false;
  button.addEventListener("click", () => button.setAttribute("aria-expanded", button.ariaExpanded !== "true"));
}

(document.querySelector("[aria-invalid]") ?? all("[data-focus] .field input").find((input) => !input.value))?.focus();

for (const button of all("[data-copy]")) {
  const field = document.getElementById(button.dataset.copy);
  field.addEventListener("focus", () => field.select());
  button.hidden = !navigator.clipboard; // there is none over plain http
  button.addEventListener("click", async () => {
    await navigator.clipboard.writeText(field.value);
    button.textContent = "Copied";
  });
}

for (const master of all("[data-all]")) {
  const boxes = all("[name=ids]", master.form);
  const count = () => {
    const ticked = boxes.filter((box) => box.checked).length;
    master.checked = ticked === boxes.length;
    master.indeterminate = ticked > 0 && !master.checked;
    master.form.querySelector("[data-ticked]").textContent = ticked ? `${ticked} ticked:` : "With the ticked ones:";
  };
  master.hidden = false;
  master.addEventListener("input", () => boxes.forEach((box) => (box.checked = master.checked)));
  master.form.addEventListener("change", count);
  count();
}

for (const form of all("[data-granting]")) {
  const ticked = (name) => all(`[name=${name}]:checked`, form);
  const inWords = (name) => {
    const labels = ticked(name).map((input) => input.dataset.label);
    return new Intl.ListFormat("en").format(labels.length > 3 ? [...labels.slice(0, 2), `${labels.length - 2} more`] : labels);
  };
  const summarise = () => {
    const [who, role, where] = ["who", "role_id", "where"].map(inWords);
    form.querySelector("output").textContent = `Give ${who || "…"} the role ${role || "…"} on ${where || "…"}`;
  };
  form.addEventListener("change", summarise);
  summarise();

  // Searching asks the server for the same page as the Search button would, and takes one list from it.
  for (const finder of all("[data-finds]", form)) {
    const name = finder.dataset.finds;
    const state = () => JSON.stringify([finder.value, ticked(name).map((input) => input.value)]);
    let timer;
    const search = async () => {
      const asked = state();
      const body = new URLSearchParams([...new FormData(form), ["search", name]]);
      const answer = await fetch(location.href, { method: "POST", body });
      const list = new DOMParser().parseFromString(await answer.text(), "text/html").getElementById(name);
      if (!list) return location.reload(); // the session has ended
      if (asked !== state()) return soon();
      const focused = document.activeElement.closest(`#${name} input`)?.value;
      document.getElementById(name).replaceWith(list);
      all("input", list).find((input) => input.value === focused)?.focus();
    };
    const soon = () => {
      clearTimeout(timer);
      timer = setTimeout(search, 150);
    };
    finder.closest(".finder").querySelector("button").hidden = true;
    finder.addEventListener("input", soon);
    finder.addEventListener("keydown", (event) => event.key === "Enter" && event.preventDefault());
  }
}
