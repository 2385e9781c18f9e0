// Showing a long list a page at a time.

import { el } from "./dom.js";
import * as format from "./format.js";
import { blank } from "./parts.js";
import { link } from "./place.js";

const PAGE_SIZE = 50;

export const pageOf = (place) => ({
  offset: Math.min(Math.max(parseInt(place.page) - 1 || 0, 0), 1e7) * PAGE_SIZE,
  limit: PAGE_SIZE,
});

/** The table that `draw` makes of the units, or why there are none. */
export function paged({ units, total }, place, fleet, draw) {
  if (units.length > 0) return [draw(units), pager(pageOf(place).offset, units.length, total)];
  if (total > 0) {
    const first = el("a.button", { href: link({ page: null }) }, "First page");
    const now = `The list now has ${format.plural(total, "unit")}.`;
    return blank(`There is no page ${place.page}`, now, first);
  }
  if (fleet.counts.all === 0) {
    return fleet.notice
      ? blank("Nothing is loaded yet", fleet.notice)
      : blank("No units yet", "Each unit appears here with its first reading.");
  }
  const all = link({}, { fleet: place.fleet, view: place.view });
  const action = el("a.button", { href: all }, "Show all units");
  return blank("No unit matches", "A unit must pass every filter, and hold every word.", action);
}

function pager(offset, shown, total) {
  const page = offset / PAGE_SIZE + 1;
  const turn = (text, to) => el("a.button", { href: link({ page: to > 1 && to }) }, text);
  const range = `${format.count(offset + 1)} – ${format.count(offset + shown)}`;
  return el(
    "nav.pager",
    { "aria-label": "Pages" },
    el("span", {}, `${range} of ${format.count(total)}`),
    page > 1 && turn("Previous", page - 1),
    offset + shown < total && turn("Next", page + 1),
  );
}
