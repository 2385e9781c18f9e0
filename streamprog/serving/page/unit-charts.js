// What the unit view's three kinds of chart show.

import * as format from "./format.js";

const finite = (values) => values.filter((value) => value != null);
const lowest = (values) => values.reduce((a, b) => Math.min(a, b), Infinity);
const highest = (values) => values.reduce((a, b) => Math.max(a, b), -Infinity);
const sentence = (...parts) => parts.filter(Boolean).join("  ·  ");
const byAge = (fleet) => `against age in ${format.clockUnit(fleet)}`;
const atAge = (age, fleet) => `age ${format.withUnit(format.clock(age), fleet)}`;

export const inThisLife = (history, kind) =>
  history.events.filter(({ event, life }) => event === kind && life === history.life);

/** A channel that is none of the signals is made of them. */
export const channelName = (name, fleet) =>
  fleet.signals.includes(name) ? name : name.replace(/^index/, "health index ").trim();

function span(values, margin) {
  const [low, high] = [lowest(values), highest(values)];
  const width = high - low || Math.abs(high) || 1;
  return [low - margin * width, low + (1 + margin) * width];
}

/** The bulk of the readings: a spike must not flatten the path. */
function bulk(values) {
  const sorted = finite(values).sort((a, b) => a - b);
  const cut = Math.floor(sorted.length / 50);
  return sorted.slice(cut, sorted.length - cut);
}

const band = ({ age, p05, p50, p95 }, style, tone) => [
  { x: age, y: p05, style: "edge", tone },
  { x: age, y: p95, style: "edge", tone },
  { x: age, y: p50, style, tone },
];

export function pathChart({ name, threshold, readings, level, forecast }, history, fleet, tone) {
  const shown = [...finite(level.value), ...bulk(readings.value), ...finite([threshold])];
  // The band may run far past the threshold, where nothing more is to be learnt from it.
  const ahead = [...finite(forecast.p05), ...finite(forecast.p50.slice(0, 1))];
  const near = threshold == null ? [...ahead, ...finite(forecast.p95)] : ahead.slice(0, 1);
  const [swaps, services] = ["recalibrated", "serviced"].map((kind) => inThisLife(history, kind));
  return {
    title: channelName(name, fleet),
    subtitle: `path and forecast, ${byAge(fleet)}`,
    layers: [
      { x: readings.age, y: readings.value, style: "dots", tone: "reading" },
      { x: level.age, y: level.value, style: "line", tone: "ink" },
      ...band(forecast, "dashed", tone),
    ],
    marks: [
      ...swaps.map(({ age }) => ({ x: age, text: "", tone: "possible" })),
      ...services.map(({ age }) => ({ x: age, text: "", tone: "calm" })),
      { x: history.age, text: "now", tone: "muted" },
      ...finite([threshold]).map((y) => ({
        y,
        text: `threshold ${format.level(y)}`,
        tone: "failed",
      })),
    ],
    xRange: span([...readings.age, ...level.age, ...forecast.age, history.age], 0),
    yRange: span([...shown, ...near], 0.14),
    key: [
      readings.age.length > 0 && ["readings", "dots", "reading"],
      ["level", "line", "ink"],
      swaps.length > 0 && ["sensor swapped", "mark", "possible"],
      services.length > 0 && ["serviced", "mark", "calm"],
      forecast.age.length > 0 && ["forecast, with its 90 % band", "band", tone],
    ].filter(Boolean),
    describe: (age, [reading, filtered, low, high, median]) =>
      sentence(
        atAge(age, fleet),
        reading != null && `reading ${format.level(reading)}`,
        filtered != null && `level ${format.level(filtered)}`,
        median != null &&
          `forecast ${format.level(median)} (${format.level(low)} – ${format.level(high)})`,
      ),
  };
}

export function lifeChart({ rul }, fleet) {
  const medians = [...bulk(rul.p50), ...finite(rul.p50.slice(-1))];
  const top = 1.5 * highest(medians.length ? medians : [...finite(rul.p05), 0]) || 1;
  // An infinite quantile runs off the top of the chart.
  const capped = (values) => values.map((value) => value ?? 100 * top);
  const drawn = { age: rul.age, p05: capped(rul.p05), p50: capped(rul.p50), p95: capped(rul.p95) };
  const life = (value) => format.life(value === 100 * top ? null : value);
  return {
    title: "Life left over time",
    subtitle: `as estimated at each point, ${byAge(fleet)}`,
    layers: band(drawn, "line", "calm"),
    marks: fleet.horizon ? [{ y: fleet.horizon, text: "horizon", tone: "muted" }] : [],
    xRange: span(rul.age, 0),
    yRange: [0, top],
    key: [["median, with its 90 % interval", "band", "calm"]],
    describe: (age, [low, high, median]) =>
      sentence(atAge(age, fleet), `${life(median)} left (${life(low)} – ${life(high)})`),
  };
}

export function distributionChart({ distribution: { rul, pdf, cdf } }, unit, fleet, tone) {
  const mark = (x, text) => (x == null ? [] : [{ x, text, tone: "muted" }]);
  const never =
    unit.p_ever_fails < 0.99 && `; ${format.percent(1 - unit.p_ever_fails)} that it never fails`;
  const peak = highest(pdf) || 1;
  return {
    title: "Life left now",
    subtitle: `relative likelihood, by ${format.clockUnit(fleet)} to go${never || ""}`,
    layers: [{ x: rul, y: pdf.map((density) => density / peak), style: "area", tone }],
    marks: [
      ...mark(unit.rul_p05, "5 %"),
      ...mark(unit.rul_p50, "50 %"),
      ...mark(unit.rul_p95, "95 %"),
    ],
    xRange: span(rul, 0),
    yRange: [0, 1.05],
    key: [["where the failure is likely to fall", "band", tone]],
    describe: (ahead) =>
      `${format.percent(cdf[rul.indexOf(ahead)])} that it fails within ${format.withUnit(format.number(ahead), fleet)}`,
  };
}
