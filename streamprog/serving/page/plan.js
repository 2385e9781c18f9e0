// The plan view: the spares needed in each period, and the work list.

import { get } from "./api.js";
import { byId, el, patch } from "./dom.js";
import * as format from "./format.js";
import { paged, pageOf } from "./pages.js";
import { blank, isOverdue, labels, name, reason, tags, tile, urgency } from "./parts.js";
import { link, subset } from "./place.js";
import { choice, exportButton } from "./scope.js";

const MONTHS = ["3", "6", "12", "24"];

const range = (low, high) => `${format.count(low)} – ${format.count(high)}`;
const lines = (main, detail) => [el("span.main", {}, main), el("span.detail", {}, detail)];

export async function planView(place, fleet) {
  const asked = { ...subset(place), months: place.months };
  const [work, { spares }, groups] = await Promise.all([
    get("plan", { ...subset(place), ...pageOf(place) }),
    get("spares", asked),
    place.by && get("spares", { ...asked, by: place.by }),
  ]);
  return () => {
    const dated = typeof spares[0].start === "string";
    const period = dated ? (row) => format.month(row.start) : (row) => stretch(row);
    patch(byId("plan-summary"), fleet.counts.all > 0 && summary(work, spares, dated, fleet));
    patch(
      byId("spares"),
      toolbar(`Removals by ${dated ? "month" : format.clockUnit(fleet)}`, [
        dated && choice("months", "Months", MONTHS.map(monthsOption), place.months ?? "12"),
        fleet.labels.length > 0 && choice("by", "Split", splits(fleet), place.by ?? ""),
        exportButton("spares.csv", { ...asked, by: place.by }, true, "Export spares"),
      ]),
      fleet.counts.all > 0 && (groups ? byLabel(groups.spares, period) : whole(spares, period)),
      el("p.quiet", {}, "Failures and life limits, of the replacements too, with 90 % ranges."),
    );
    const nothing = work.total === 0 && work.matching > 0;
    patch(
      byId("work"),
      toolbar("Work list", exportButton("plan.csv", subset(place), work.total > 0, "Export list")),
      nothing
        ? blank("Nothing is planned", "No unit is worth replacing before it shows wear or fails.")
        : paged(work, place, fleet, (units) => workTable(units, fleet)),
    );
  };
}

const stretch = ({ start, end }) => `${format.briefLife(start)} – ${format.briefLife(end)}`;
const monthsOption = (count) => [count, `${count} months`];
const splits = (fleet) => [["", "Together"], ...fleet.labels.map((key) => [key, `By ${key}`])];
const toolbar = (title, controls) =>
  el("div.toolbar", {}, el("h2", {}, title), el("div.field-row", {}, controls));

function summary({ overdue, failed }, spares, dated, fleet) {
  const total = (row) =>
    tile(
      dated
        ? `Removals to the end of ${format.month(row.start)}`
        : `Removals within ${format.withUnit(format.number(row.end), fleet)}`,
      format.expected(row.total_mean),
      `90 % range ${range(row.total_low, row.total_high)}`,
    );
  const { life_limit: limit, costs } = fleet;
  const basis = costs
    ? `A failure costs ${format.number(costs.failure / costs.planned)} planned replacements`
    : "With no costs, a 5 % risk is accepted";
  return [
    tile("To replace now", format.count(overdue + failed), `${failed} failed, ${overdue} overdue`, {
      tone: overdue + failed > 0 && "failed",
    }),
    [...new Set([spares[Math.min(2, spares.length - 1)], spares.at(-1)])].map(total),
    tile("Life limit", limit ? format.briefLife(limit) : "None", basis, {
      suffix: limit && format.clockUnit(fleet),
    }),
  ];
}

const table = (kind, headings, rows) =>
  el(
    `table.${kind}`,
    {},
    el("thead", {}, el("tr", {}, headings)),
    el("tbody", {}, rows),
  );
const heading = (text, kind = "") => el(`th.${kind}`, { scope: "col" }, text);

function whole(spares, period) {
  const most = Math.max(...spares.map((row) => Math.max(row.high, row.mean)), 1);
  const row = (each) =>
    el(
      "tr",
      { "data-tone": "calm" },
      el("th", { scope: "row" }, period(each)),
      el(
        "td.picture",
        {},
        el(
          "div.track",
          {},
          el("span.span", { "--from": each.low / most, "--to": each.high / most }),
          el("span.median", { "--at": each.mean / most }),
        ),
      ),
      el("td", {}, lines(format.expected(each.mean), range(each.low, each.high))),
      el("td", {}, lines(format.expected(each.total_mean), range(each.total_low, each.total_high))),
    );
  const headings = ["Period", "", "Expected", "So far"].map((text) => heading(text));
  return table("spares", headings, spares.map(row));
}

/** A row for each of a label's values, and a column for each period. */
function byLabel(spares, period) {
  const groups = new Map();
  for (const row of spares) {
    const [value] = Object.values(row);
    groups.set(value, [...(groups.get(value) ?? []), row]);
  }
  const cell = (mean, low, high) => el("td", {}, lines(format.expected(mean), range(low, high)));
  const row = ([value, rows]) =>
    el(
      "tr",
      {},
      el("th", { scope: "row" }, value == null ? "(none)" : name(value)),
      cell(rows.at(-1).total_mean, rows.at(-1).total_low, rows.at(-1).total_high),
      rows.map(({ mean, low, high }) => cell(mean, low, high)),
    );
  const [first = []] = groups.values();
  const headings = ["", "In all", ...first.map(period)].map((text) => heading(text));
  return el("div.sideways", { tabindex: 0 }, table("groups", headings, [...groups].map(row)));
}

function workTable(units, fleet) {
  const row = (unit) => {
    const { replace_in: left, replace_by: date, p_fail_before: risk } = unit.plan;
    const title = el("a", { href: link({ unit: unit.unit }) }, name(unit.unit));
    const day = left > 0 && date && format.day(date, fleet.now);
    return el(
      "tr",
      { "data-tone": urgency(unit, fleet) },
      el("th.unit", { scope: "row" }, lines(title, [tags(unit, fleet), labels(unit)])),
      el(
        "td.when",
        { "data-overdue": isOverdue(unit, fleet) },
        lines(left > 0 ? format.briefLife(left) : "Now", day && `by ${day}`),
      ),
      el("td.why", {}, lines(reason(unit.plan), left > 0 && `${format.percent(risk)} risk`)),
    );
  };
  const headings = [
    heading("Unit"),
    heading(`Replace in, ${format.clockUnit(fleet)}`, "when"),
    heading("Why", "why"),
  ];
  return table("work", headings, units.map(row));
}
