// Pieces that both views use.

import { el } from "./dom.js";
import * as format from "./format.js";

/** Isolated, so that a name in a right-to-left script cannot reorder its neighbours. */
export const name = (text) => el("bdi.name", { title: text }, text);

export function urgency(unit, fleet) {
  if (unit.status === "failed") return "failed";
  if (unit.status === "waiting") return "unknown";
  // With no horizon the risk is that of ever failing, which is much the same for every unit.
  if (!fleet.horizon) return unit.alerts.length ? "likely" : "calm";
  if (unit.p_fail >= 0.5) return "likely";
  return unit.p_fail >= 0.05 ? "possible" : "calm";
}

export const dueDate = (unit) => (unit.plan ? unit.plan.replace_by : unit.due_p05);

const REASONS = { cost: "least cost", risk: "5 % risk" };
export const reason = (plan) => REASONS[plan.reason] ?? plan.reason;

export const isOverdue = (unit, fleet) =>
  unit.status !== "failed" && (unit.plan?.replace_in === 0 || (dueDate(unit) ?? fleet.now) < fleet.now);

export const tag = (text, tone, title) => el("span.tag", { "data-tone": tone, title }, text);

export const severityTone = ({ severity }) =>
  ({ critical: "failed", error: "failed", info: "calm" })[severity] ?? "possible";

/** Of a unit's alerts, only the most severe. */
export function tags(unit, fleet) {
  const [alert] = unit.alerts;
  return [
    unit.status === "failed" && tag("failed", "failed"),
    unit.status === "waiting" && tag("waiting", "unknown", "No usable reading yet"),
    isOverdue(unit, fleet) && tag("overdue", "failed", "It is past the time for its replacement"),
    unit.status !== "failed" && alert && tag(alert.rule, severityTone(alert)),
    unit.silent && tag("silent", "unknown", "No recent reading: the estimate is frozen"),
    unit.held > 0 && tag("held", "unknown", "A suspect reading awaits confirmation"),
  ];
}

/** They move to the next line together. */
export function labels(unit) {
  const given = Object.entries(unit.labels).filter(([, value]) => value);
  const label = ([key, value]) => el("span.label", { title: key }, el("bdi", {}, value));
  return given.length > 0 && el("span.labels", {}, given.map(label));
}

export const interval = (unit, life = format.life) =>
  `${life(unit.rul_p05)} – ${life(unit.rul_p95)}`;

export const within = (fleet) =>
  fleet.horizon ? `within ${format.withUnit(format.number(fleet.horizon), fleet)}` : "at any time";

export function tile(title, value, detail, { suffix, tone, href } = {}) {
  return el(
    href ? "a.tile" : "div.tile",
    { href, "data-tone": tone },
    el("h2", {}, title),
    el("p.figure", {}, value, suffix && el("small", {}, suffix)),
    el("p.detail", {}, detail),
  );
}

export const blank = (title, text, action) =>
  el("div.blank", {}, el("h2", {}, title), text && el("p", {}, text), action);
