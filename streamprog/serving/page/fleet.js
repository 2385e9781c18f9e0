// The fleet view: the summary, the ranked units and the firing alerts.

import { get } from "./api.js";
import { byId, el, patch } from "./dom.js";
import * as format from "./format.js";
import { paged, pageOf } from "./pages.js";
import { name, severityTone, tag, tile, within } from "./parts.js";
import { isNarrowed, link, subset } from "./place.js";
import { exportButton } from "./scope.js";
import { unitTable } from "./table.js";

const ALERTS_SHOWN = 12;
const FILTERS = "all alerting overdue failed degrading healthy silent waiting".split(" ");

const filterLink = (show) => link({ show: show === "all" ? null : show, page: null });

export async function fleetView(place, fleet) {
  const { show, sort, reverse } = place;
  const selection = { ...subset(place), show, sort, reverse };
  const [units, alerts, part] = await Promise.all([
    get("units", { ...selection, ...pageOf(place) }),
    get("alerts", { ...subset(place), limit: ALERTS_SHOWN }),
    isNarrowed(place) ? get("summary", subset(place)) : fleet,
  ]);
  return () => {
    const table = (rows) => unitTable(rows, fleet, place);
    patch(byId("export"), exportButton("units.csv", selection, units.total > 0));
    patch(byId("summary"), fleet.counts.all ? summary(part, alerts.total, fleet) : unknown(fleet));
    patch(byId("filters"), filters(part.counts, show ?? "all"));
    patch(byId("units"), paged(units, place, fleet, table));
    patch(byId("alerts"), alertList(alerts, fleet));
  };
}

const unknown = (fleet) =>
  ["Failures expected", "Firing alerts", "Failed, not yet replaced"].map((title) =>
    tile(title, format.NONE, fleet.notice ? "Not loaded yet" : "No units yet"),
  );

function summary(fleet, firing, whole) {
  const { counts, expected_failures: expected } = fleet;
  const severities = Object.entries(fleet.alerts_firing).map(
    ([key, n]) => `${format.count(n)} ${key}`,
  );
  const mean = format.expected(expected.mean);
  const range = `${format.count(expected.p05)} – ${format.count(expected.p95)}`;
  const calm = whole.notice ? "None at the last update" : "All quiet";
  const quiet = fleet.rules.length ? calm : "No rules are set";
  const of = counts.all < whole.counts.all ? "matching unit" : "unit";
  return [
    fleet.horizon
      ? tile(`Failures expected ${within(fleet)}`, mean, `90 % range ${range}`)
      : tile("Failures expected", format.NONE, "Set a horizon to see them"),
    tile("Firing alerts", format.count(firing), severities.join(", ") || quiet, {
      tone: firing > 0 && "likely",
      href: filterLink("alerting"),
    }),
    tile(
      "Failed, not yet replaced",
      format.count(counts.failed),
      `of ${format.plural(counts.all, of)}`,
      {
        tone: counts.failed > 0 && "failed",
        href: filterLink("failed"),
      },
    ),
    fleet.outlook && outlook(fleet),
  ];
}

function outlook(fleet) {
  const { step, units } = fleet.outlook;
  const tallest = Math.max(...units, 1);
  const bar = (height, index) => {
    const stretch = `${format.number(index * step)} – ${format.number((index + 1) * step)}`;
    return el("span", {
      "--height": height / tallest,
      "data-tone": (index + 0.5) * step < fleet.horizon ? "likely" : "calm",
      title: `${format.plural(height, "unit")}: ${format.withUnit(stretch, fleet)}`,
    });
  };
  const end = format.withUnit(format.number(step * units.length), fleet);
  return el(
    "div.tile.outlook",
    {},
    el("h2", {}, "Units by median life left"),
    el("div.bars", { role: "img", "aria-label": units.join(", ") }, units.map(bar)),
    el("p.detail", {}, el("span", {}, "now"), el("span", {}, end)),
  );
}

function filters(counts, current) {
  // A filter that would show nothing, or everything, is only clutter.
  const useful = (key) => key === "all" || (counts[key] > 0 && counts[key] < counts.all);
  return FILTERS.filter((key) => key === current || useful(key)).map((key) =>
    el(
      "a",
      { href: filterLink(key), "aria-current": key === current && "true" },
      key,
      el("span", {}, format.count(counts[key])),
    ),
  );
}

function alertList({ alerts, total }, fleet) {
  const item = (alert) =>
    el(
      "li",
      {},
      el(
        "a",
        { href: link({ unit: alert.unit }), title: alert.reason },
        el("span.alert-title", {}, name(alert.unit), tag(alert.rule, severityTone(alert))),
        el(
          "span.reason",
          {},
          alert.severity,
          alert.fired && ` since ${format.day(alert.fired, fleet.now)}`,
        ),
      ),
    );
  const none = fleet.notice ? "Not known at present." : "No rule is firing.";
  const more = total - alerts.length;
  return [
    el("h2", {}, "Firing alerts"),
    total ? el("ul", {}, alerts.map(item)) : el("p.quiet", {}, none),
    more > 0 && el("a.more", { href: filterLink("alerting") }, `and ${format.count(more)} more`),
  ];
}
