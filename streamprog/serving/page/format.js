// Formatting numbers and dates, with no more digits than a forecast can support.

export const NONE = "–";

const plain = (digits) => new Intl.NumberFormat(undefined, { maximumSignificantDigits: digits });
const [three, four] = [plain(3), plain(4)];
const scientific = new Intl.NumberFormat(undefined, {
  notation: "scientific",
  maximumSignificantDigits: 3,
});
const short = new Intl.NumberFormat("en", { notation: "compact", maximumSignificantDigits: 3 });
const dates = new Intl.DateTimeFormat(undefined, { dateStyle: "medium" });
const days = new Intl.DateTimeFormat(undefined, { day: "numeric", month: "short" });
const months = new Intl.DateTimeFormat(undefined, {
  year: "numeric",
  month: "short",
  timeZone: "UTC",
});
const moments = new Intl.DateTimeFormat(undefined, {
  year: "numeric",
  month: "short",
  day: "numeric",
  hour: "2-digit",
  minute: "2-digit",
  timeZoneName: "short",
});

function written(format, value) {
  if (value == null) return NONE;
  const size = Math.abs(value);
  return (size && (size < 1e-4 || size >= 1e10) ? scientific : format).format(value);
}

export const number = (value) => written(three, value);
export const level = (value) => written(four, value);
export const compact = (value) => written(short, value);
export const count = (value) => value.toLocaleString();
export const expected = (mean) => count(Number(mean.toFixed(mean < 100 ? 1 : 0)));
export const plural = (value, noun) => `${count(value)} ${noun}${value === 1 ? "" : "s"}`;
export const date = (moment) => (moment ? dates.format(new Date(moment)) : NONE);

/** Without the year, if it is the present one. */
export function day(moment, now) {
  const thisYear = moment && new Date(moment).getFullYear() === new Date(now).getFullYear();
  return thisYear ? days.format(new Date(moment)) : date(moment);
}

/** Spares are counted by the months of UTC. */
export const month = (moment) => months.format(new Date(moment));

export const dateTime = (moment) => (moment ? moments.format(new Date(moment)) : NONE);

/** JSON has no infinity: a missing quantile is one that the unit may never reach. */
export const life = (value) => (value == null ? "∞" : number(value));

/** The same in a few characters, for a narrow column. */
export const briefLife = (value) => (value >= 1e5 ? compact(value) : life(value));

/** A position on a unit's clock, such as an odometer, whose every whole digit matters. */
export const clock = (value) => (Math.abs(value) >= 1000 ? count(Math.round(value)) : level(value));

export const clockUnit = (fleet) => fleet.clock_unit ?? "time units";
export const withUnit = (text, fleet) => `${text} ${clockUnit(fleet)}`;

export function percent(probability) {
  if (probability == null) return NONE;
  if (probability < 0.005) return "< 1 %";
  if (probability > 0.995) return "> 99 %";
  return `${Math.round(100 * probability)} %`;
}

export function ago(seconds) {
  if (seconds == null) return NONE;
  if (seconds < 10) return "just now";
  const [size, name] = [
    [86400, "d"],
    [3600, "h"],
    [60, "min"],
    [1, "s"],
  ].find(([s]) => seconds >= s);
  return `${count(Math.floor(seconds / size))} ${name} ago`;
}
