// The ranked units, with every RUL interval drawn on one axis.

import { el } from "./dom.js";
import * as format from "./format.js";
import { dueDate, interval, isOverdue, labels, name, reason, tags, urgency, within } from "./parts.js";
import { link } from "./place.js";

const TICKS = 4;
const FALLING = ["p_fail", "last_reading"];

export function unitTable(units, fleet, { sort = "urgency", reverse }) {
  const end = axisEnd(units, fleet.horizon);
  const dated = fleet.dated;
  const heading = (column, text, key, title) => {
    const falling = FALLING.includes(key) !== Boolean(reverse);
    const next = { sort: key !== "urgency" && key, reverse: key === sort && !reverse, page: null };
    return el(
      `th.${column}`,
      { scope: "col", title, "aria-sort": key === sort && (falling ? "descending" : "ascending") },
      el("a", { href: link(next) }, text),
    );
  };
  const planned = fleet.life_limit || fleet.costs;
  const dueMeaning = planned ? "Replace it by this date" : "A 5 % chance of failure by this date";
  const headings = [
    heading("unit", "Unit", "unit"),
    heading("life", `Life left, ${format.clockUnit(fleet)}`, "urgency", "The median, and the 90 % interval"),
    el("th.drawn", { scope: "col", "aria-label": "The interval, drawn" }, axis(end)),
    heading("risk", "Risk", "p_fail", `Probability of failure ${within(fleet)}`),
    dated && heading("due", "Due", "due", dueMeaning),
    heading("seen", "Last reading", "last_reading"),
  ];
  return el(
    "table",
    { "--horizon": fleet.horizon ? fleet.horizon / end : -1 },
    el("thead", {}, el("tr", {}, headings)),
    el(
      "tbody",
      {},
      units.map((unit) => row(unit, end, dated, fleet)),
    ),
  );
}

/** A round number beyond the first rows' intervals: a far-off unit must not squash them. */
function axisEnd(units, horizon) {
  const ends = units.map((unit) => unit.rul_p95 ?? unit.rul_p05).filter((end) => end > 0);
  const typical = ends.sort((a, b) => a - b)[Math.floor(ends.length * 0.4)] ?? 0;
  const step = (Math.max(typical, 1.25 * (horizon ?? 0)) || 1) / TICKS;
  const decade = 10 ** Math.floor(Math.log10(step));
  return (
    TICKS *
    decade *
    [1, 1.5, 2, 2.5, 3, 4, 5, 7.5, 10].find((multiple) => multiple * decade >= step)
  );
}

function axis(end) {
  const tick = (_, index) =>
    el("span", { "--at": index / TICKS }, format.compact((end * index) / TICKS));
  return el("div.axis", {}, Array.from({ length: TICKS + 1 }, tick));
}

function row(unit, end, dated, fleet) {
  const running = unit.status !== "failed" && unit.status !== "waiting";
  const lines = (main, detail) => [el("span.main", {}, main), el("span.detail", {}, detail)];
  const title = el("a", { href: link({ unit: unit.unit }) }, name(unit.unit));
  const median = unit.due_p50 && `median ${format.day(unit.due_p50, fleet.now)}`;
  const due = lines(format.day(dueDate(unit), fleet.now), unit.plan ? reason(unit.plan) : median);
  const life = lines(format.briefLife(unit.rul_p50), interval(unit, format.briefLife));
  return el(
    "tr",
    { "data-tone": urgency(unit, fleet) },
    el("th.unit", { scope: "row" }, lines(title, [tags(unit, fleet), labels(unit)])),
    el("td.life", {}, running ? life : format.NONE),
    el("td.drawn", {}, el("div.track", {}, running && bar(unit, end))),
    el("td.risk", {}, running ? format.percent(unit.p_fail) : format.NONE),
    dated && el("td.due", { "data-overdue": isOverdue(unit, fleet) }, unit.status !== "failed" ? due : format.NONE),
    el("td.seen", {}, lines(format.ago(unit.last_reading_age), unit.idle && "not running")),
  );
}

function bar(unit, end) {
  const [low, median, high] = [unit.rul_p05, unit.rul_p50, unit.rul_p95].map((value) =>
    Math.min((value ?? Infinity) / end, 1),
  );
  return [
    low < 1 && el("span.span", { "--from": low, "--to": high }),
    median < 1 && el("span.median", { "--at": median }),
    high === 1 && el("span.beyond", {}),
  ];
}
