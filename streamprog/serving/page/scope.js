// The search box and the label filters, which narrow everything below them, and the exports.

import { download } from "./api.js";
import { byId, el, patch } from "./dom.js";
import { here, link, subset } from "./place.js";

const TYPING_PAUSE_MS = 150;

let typing = null;
let searched = null;

export function drawScope(place, fleet) {
  const filter = (label) => {
    const chosen = place[`label.${label}`] ?? "";
    const values = new Set([...(fleet.label_values[label] ?? []), chosen].filter(Boolean));
    const options = [["", `Any ${label}`], ...[...values].map((value) => [value, value])];
    return values.size > 0 && choice(`label.${label}`, label, options, chosen);
  };
  const tab = (text, view) => {
    const current = (place.view === "plan") === (view === "plan");
    return el("a", { href: link({ view }, subset(here())), "aria-current": current && "page" }, text);
  };
  patch(byId("views"), fleet.plans && [tab("Condition"), tab("Plan", "plan")]);
  patch(byId("label-filters"), fleet.labels.map(filter));
  // The box follows the address, unless it is ahead of it.
  const search = place.search ?? "";
  if (typing === null && search !== searched) byId("search").value = search;
  searched = search;
}

/** A menu that sets `key` in the address. `options` are pairs of a value and its text. */
export function choice(key, title, options, chosen) {
  const option = ([value, text]) => el("option", { value, selected: value === chosen }, text);
  const attributes = { "aria-label": title, "data-key": key, "data-chosen": chosen };
  return el("select", attributes, options.map(option));
}

/** A menu that has been used no longer follows its options' `selected` attribute. */
export function settleChoices() {
  for (const menu of document.querySelectorAll("select[data-key]")) {
    if (menu.value !== menu.dataset.chosen) menu.value = menu.dataset.chosen;
  }
}

export function exportButton(path, parameters, enabled = true, title = null) {
  const asked = JSON.stringify([path, parameters, `${parameters.fleet}-${path}`]);
  const attributes = { type: "button", "data-export": asked, "aria-label": title };
  return el("button.button", { ...attributes, disabled: !enabled }, "Export CSV");
}

byId("search").addEventListener("input", ({ target }) => {
  clearTimeout(typing);
  typing = setTimeout(() => {
    // A search is one step of the history, however many letters it took.
    const step = here().search && target.value ? "replace" : "assign";
    [typing, searched] = [null, target.value];
    location[step](link({ search: target.value, page: null }));
  }, TYPING_PAUSE_MS);
});

addEventListener("change", ({ target }) => {
  if (!target.dataset.key) return;
  target.dataset.chosen = target.value;
  location.assign(link({ [target.dataset.key]: target.value, page: null }));
});

addEventListener("click", ({ target }) => {
  if (!target.dataset?.export) return;
  download(...JSON.parse(target.dataset.export)).catch(() =>
    patch(byId("banner"), el("p", {}, "The export failed. Try again.")),
  );
});

addEventListener("keydown", (event) => {
  if (event.key !== "/" || event.target.matches("input, select")) return;
  event.preventDefault();
  byId("search").focus();
});
