// The unit view: the estimate, the charts behind it, and what has happened to the unit.

import { get } from "./api.js";
import { Chart } from "./charts.js";
import { byId, el, patch } from "./dom.js";
import * as format from "./format.js";
import { interval, isOverdue, name, reason, severityTone, tag, tags, tile, urgency, within } from "./parts.js";
import { link } from "./place.js";
import { channelName, distributionChart, inThisLife, lifeChart, pathChart } from "./unit-charts.js";

const charts = { paths: [], "life-charts": [] };
let known = {};
let drawn = null;

export async function unitView(place, fleet) {
  const subject = { fleet: fleet.name, name: place.unit };
  const unit = await get("unit", subject);
  // A history costs the server a replay, so it is asked for only when the unit has changed. It is
  // asked for once more, since it may have been a moment behind.
  const version = JSON.stringify([subject, unit.revision]);
  if (known.version !== version || !known.settled || known.history.note) {
    const settled = known.version === version;
    known = { version, settled, history: await get("history", subject) };
  }
  const { history } = known;
  const { peers } = fleet.peers ? await get("peers", subject) : {};
  return () => {
    if (drawn !== JSON.stringify(subject)) Object.values(charts).flat().forEach((c) => c.clear());
    drawn = JSON.stringify(subject);
    patch(byId("unit-heading"), heading(unit, fleet));
    patch(byId("unit-summary"), summary(unit, fleet));
    patch(byId("unit-notes"), notes(unit, history, fleet));
    drawCharts(unit, history, fleet);
    patch(byId("unit-details"), events(history, unit, fleet), facts(unit, history, fleet), peers && peerList(peers, fleet));
  };
}

function heading(unit, fleet) {
  const status = ["healthy", "degrading"].includes(unit.status) && tag(unit.status, "unknown");
  const label = ([key, value]) => value && el("span.label", {}, `${key} `, el("bdi", {}, value));
  return [
    el("a.back", { href: link({ unit: null }) }, "← All units"),
    el("div.title", {}, el("h1", {}, name(unit.unit)), status, tags(unit, fleet)),
    el("p.detail", {}, Object.entries(unit.labels).map(label)),
  ];
}

function summary(unit, fleet) {
  const [tone, suffix] = [urgency(unit, fleet), format.clockUnit(fleet)];
  const warning = tone !== "calm" && tone;
  const threshold = unit.threshold != null && `threshold ${format.level(unit.threshold)}`;
  const seen = `last reading ${format.ago(unit.last_reading_age)}${unit.idle ? ", not running" : ""}`;
  const level = tile(
    `Level of ${unit.channel ? channelName(unit.channel, fleet) : "the signal"}`,
    format.level(unit.level),
    threshold,
  );
  const age = tile("Age", unit.age == null ? format.NONE : format.clock(unit.age), seen, {
    suffix,
  });
  if (unit.status === "waiting")
    return [tile("Life left", format.NONE, "No usable reading yet"), age];
  if (unit.status === "failed")
    return [tile("Life left", "Failed", "until it is replaced", { tone }), level, age];
  const range = ["90 % interval ", el("span.whole", {}, interval(unit))];
  const late = { tone: isOverdue(unit, fleet) && "failed" };
  const median = unit.due_p50 && `median ${format.date(unit.due_p50)}`;
  return [
    tile("Life left, median", format.life(unit.rul_p50), range, { suffix }),
    tile(`Risk ${within(fleet)}`, format.percent(unit.p_fail), "probability of failure", {
      tone: warning,
    }),
    replacement(unit, fleet) ||
      (unit.due_p05 ? tile("Due, at a 5 % risk", format.date(unit.due_p05), median, late) : age),
    level,
  ];
}

function replacement(unit, fleet) {
  const { plan } = unit;
  if (!plan) return null;
  if (!plan.reason) return tile("Replace", "Not planned", "It is not worth replacing yet");
  const tone = isOverdue(unit, fleet) && "failed";
  if (plan.replace_in === 0) return tile("Replace", "Now", reason(plan), { tone });
  const left = format.number(plan.replace_in);
  if (!plan.replace_by) {
    return tile("Replace in", left, reason(plan), { tone, suffix: format.clockUnit(fleet) });
  }
  const detail = `${reason(plan)}, in ${format.withUnit(left, fleet)}`;
  return tile("Replace by", format.date(plan.replace_by), detail, { tone });
}

function notes(unit, history, fleet) {
  const note = (tone, title, text) =>
    el("p.note", { "data-tone": tone }, el("strong", {}, title), text);
  const why = ({ fired, reason }) =>
    reason
      ? `When it fired${fired ? `, on ${format.dateTime(fired)}` : ""}: ${reason}.`
      : "Firing.";
  const swap = inThisLife(history, "recalibrated").at(-1);
  return [
    unit.alerts.map((alert) => note(severityTone(alert), alert.rule, why(alert))),
    unit.silent &&
      note("unknown", "Silent", `The last reading came ${format.ago(unit.last_reading_age)}.`),
    swap &&
      note(
        "unknown",
        "Sensor swapped",
        `At age ${format.withUnit(format.clock(swap.age), fleet)} the sensor was changed or ` +
          "recalibrated. Its jump does not count as wear, and the level stays on the old " +
          "sensor's scale, so it may lie apart from the readings.",
      ),
    unit.channel &&
      !fleet.signals.includes(unit.channel) &&
      note("unknown", channelName(unit.channel, fleet), indexMeaning(fleet.signals)),
    history.note && note("unknown", "History", history.note),
  ];
}

function indexMeaning(signals) {
  const named = signals.slice(0, 4).join(", ") + (signals.length > 4 ? " and others" : "");
  return (
    `One number made of ${format.plural(signals.length, "signal")} (${named}). It has no physical ` +
    "unit. What matters is how far it is from the threshold, at which units fail."
  );
}

function drawCharts(unit, history, fleet) {
  const tone = urgency(unit, fleet) === "unknown" ? "calm" : urgency(unit, fleet);
  show(
    "paths",
    history.channels.map((channel) => pathChart(channel, history, fleet, tone)),
  );
  show("life-charts", [
    history.rul.age.length > 1 && lifeChart(history, fleet),
    history.distribution && distributionChart(history, unit, fleet, tone),
  ]);
}

function show(id, descriptions) {
  const wanted = descriptions.filter(Boolean);
  wanted.forEach((description, index) => {
    const chart = (charts[id][index] ??= new Chart());
    if (!chart.card.isConnected) byId(id).append(chart.card);
    chart.draw(description);
  });
  for (const spare of charts[id].slice(wanted.length)) spare.clear();
}

function wording(event) {
  if (event.event === "firing") return [`Alert fired: ${event.rule}`, severityTone(event)];
  if (event.event === "resolved") return [`Alert resolved: ${event.rule}`, "unknown"];
  if (event.event === "recalibrated") return ["Sensor swapped or recalibrated", "possible"];
  const found = { defect: ": a defect was found", sound: ": it was found sound" }[event.finding];
  return [`Unit ${event.event}${found ?? ""}`, event.event === "failed" ? "failed" : "calm"];
}

function events(history, unit, fleet) {
  const item = (event) => {
    const [what, tone] = wording(event);
    const onClock = !unit.calendar && event.time != null;
    const when = [
      event.timestamp && format.dateTime(event.timestamp),
      onClock && `at ${format.withUnit(format.clock(event.time), fleet)}`,
    ];
    return el(
      "li",
      { "data-tone": tone },
      el("span.what", {}, what),
      el("span.detail", {}, when.filter(Boolean).join(" · ")),
      event.reason && el("span.reason", {}, event.reason),
    );
  };
  const list = el("ul.events", {}, history.events.toReversed().map(item));
  const nothing = el("p.quiet", {}, "No event or alert is on record.");
  return el(
    "section.card.panel",
    {},
    el("h2", {}, "Events"),
    history.events.length ? list : nothing,
  );
}

function peerList(peers, fleet) {
  const item = (peer) => {
    const risk = peer.p_fail != null && `risk ${format.percent(peer.p_fail)}`;
    const figures = [`level ${format.level(peer.level)}`, risk].filter(Boolean).join(" · ");
    const parts = [name(peer.unit), tags(peer, fleet), el("span.detail", {}, figures)];
    return el("li", {}, el("a", { href: link({ unit: peer.unit }) }, parts));
  };
  const meaning = peers.length
    ? `What the units of one ${fleet.peers} share at one time is taken out of their readings.`
    : `No other unit has its ${fleet.peers}, so it is judged alone.`;
  return el(
    "section.card.panel",
    {},
    el("h2", {}, "Peers"),
    el("p.quiet", {}, meaning),
    el("ul.peers", {}, peers.map(item)),
  );
}

function lifeLimit({ age }, fleet) {
  const limit = format.withUnit(format.clock(fleet.life_limit), fleet);
  const left = fleet.life_limit - (age ?? 0);
  return `${limit}, ${format.clock(Math.abs(left))} ${left < 0 ? "over" : "to go"}`;
}

function services(history, fleet) {
  const done = inThisLife(history, "serviced");
  const last = done.length && format.withUnit(format.clock(done.at(-1).age), fleet);
  return last && `${done.length}, the last at age ${last}`;
}

function facts(unit, history, fleet) {
  const pace = unit.drift / unit.fleet_drift;
  const rows = [
    [
      "Rate of wear",
      unit.drift != null && unit.fleet_drift > 0 && `${format.number(pace)} × the fleet's`,
    ],
    ["Age", unit.age != null && format.withUnit(format.clock(unit.age), fleet)],
    [
      "Last reading",
      unit.timestamp ? format.dateTime(unit.timestamp) : format.ago(unit.last_reading_age),
    ],
    ["Life limit", fleet.life_limit && lifeLimit(unit, fleet)],
    ["Services in this life", services(history, fleet) || null],
    ...Object.entries(history.attributes).map(([key, value]) => [key, `${value ?? "not known"}`]),
    ["Readings in this life", unit.readings != null && format.count(unit.readings)],
    ["Readings held back", unit.held > 0 && format.count(unit.held)],
    ["Life", unit.life != null && `number ${unit.life}`],
    ["Model", `${fleet.family}, ${unit.model}`],
  ];
  const row = ([term, value]) => value && el("div", {}, el("dt", {}, term), el("dd", {}, value));
  return el(
    "section.card.panel",
    {},
    el("h2", {}, "Behind the estimate"),
    el("dl", {}, rows.map(row)),
  );
}
