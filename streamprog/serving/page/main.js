// Polls the API, chooses the view, and says so when the server cannot be reached.

import { ApiError, get, hasToken, keepToken } from "./api.js";
import { byId, el, patch } from "./dom.js";
import { fleetView } from "./fleet.js";
import * as format from "./format.js";
import { blank, name, tag } from "./parts.js";
import { fleetLink, here, link } from "./place.js";
import { planView } from "./plan.js";
import { drawScope, settleChoices } from "./scope.js";
import { unitView } from "./unit.js";

const PAUSE_MS = 2000;
const PANELS = ["sign-in", "message", "fleet-view", "plan-view", "unit-view"];
const VIEWS = { fleet: fleetView, plan: planView, unit: unitView };

let timer;
let latestRound = 0;
let lastAnswer = null;
/** The view that is on the screen, and its address. */
let shown = null;
const scrolledTo = new Map();

const viewOf = (place) => (place.unit ? "unit" : place.view === "plan" ? "plan" : "fleet");
const subjectOf = (place) => JSON.stringify([place.fleet, viewOf(place), place.unit]);
const addressOf = (place) => link({}, place);

function show(panel) {
  for (const id of PANELS) byId(id).hidden = id !== panel;
  byId("scope").hidden = !panel.endsWith("-view") || panel === "unit-view";
  if (!panel.endsWith("-view")) shown = null;
}

/** A view that one comes back to is as it was left. A new one, or a new page, starts at the top. */
function scrollFor(place) {
  if (!shown || shown.page !== place.page) scrollTo(0, scrolledTo.get(addressOf(place)) ?? 0);
  scrolledTo.delete(addressOf(place));
  shown = place;
}

function moved() {
  const place = here();
  if (shown && subjectOf(shown) !== subjectOf(place)) {
    scrolledTo.set(addressOf(shown), scrollY);
    // Nothing of the last view may stand under the next one's name.
    showMessage(`Loading ${place.unit ?? "the fleet"}…`);
  }
  refresh();
}

function setConnection(state, text, notice) {
  document.body.dataset.connection = state;
  patch(byId("connection"), text);
  patch(byId("banner"), notice && el("p", {}, notice));
}

function showMessage(title, text, action) {
  patch(byId("message"), blank(title, text, action));
  show("message");
}

function drawFleets(fleets, current) {
  const tab = (fleet) =>
    el(
      "a",
      { href: fleetLink(fleet.name), "aria-current": fleet === current && "page" },
      name(fleet.name),
      fleet.simulated && tag("Simulated data", "possible", "No real equipment is behind it"),
      fleets.length > 1 && fleet.counts.alerting > 0 && tag(fleet.counts.alerting, "failed"),
    );
  patch(byId("fleets"), fleets.map(tab));
}

function drawFreshness(fleet, ready) {
  const loading = !ready && "Still loading: some units may be missing or out of date.";
  const notice = fleet.notice ?? loading;
  const age = fleet.reading_age ?? fleet.update_age;
  const last = fleet.live ? "last reading" : "last update";
  const since = `${last} ${format.ago(age)}`;
  if (notice && age == null) setConnection("behind", "Not up to date", notice);
  else if (notice) {
    const dated = `${notice} The ${last} came ${format.ago(age)}.`;
    setConnection("behind", `Not up to date · ${since}`, dated);
  } else if (age == null) setConnection("waiting", "Waiting for readings");
  else if (fleet.live) setConnection("live", `Live · ${since}`);
  else setConnection("waiting", `Replay · ${fleet.dated ? format.dateTime(fleet.now) : since}`);
}

/** Fetches all that the view needs, and gives the function that draws it. */
async function load(place) {
  const { ready, fleets } = await get("fleets");
  const fleet = place.fleet ? fleets.find((each) => each.name === place.fleet) : fleets[0];
  let draw, refusal;
  try {
    if (!fleet) throw new ApiError(404, `There is no fleet "${place.fleet}" here.`);
    draw = await VIEWS[viewOf(place)]({ ...place, fleet: fleet.name }, fleet);
  } catch (error) {
    if (![400, 404, 503].includes(error.status)) throw error;
    refusal = error;
  }
  return () => {
    lastAnswer = new Date();
    drawFreshness(fleet ?? fleets[0], ready);
    drawFleets(fleets, fleet);
    if (refusal) return explainAddress(refusal, place, fleet, ready);
    const alerting = !place.unit && fleet.counts.alerting ? `(${fleet.counts.alerting}) ` : "";
    document.title = `${alerting}${place.unit || fleet.name} · streamprog`;
    show(`${viewOf(place)}-view`);
    drawScope(place, fleet);
    draw();
    settleChoices();
    scrollFor(place);
  };
}

function explainAddress(error, place, fleet, ready) {
  if (fleet && place.unit && (!ready || (fleet.notice && !fleet.counts.all))) {
    return showMessage(`Waiting for ${place.unit}`, "The fleet has not been loaded yet.");
  }
  const back = fleet && place.unit ? link({ unit: null }) : fleetLink(fleet?.name);
  const action = el("a.button", { href: back }, "All units");
  showMessage(error.status === 503 ? "Nothing to show" : "This address is out of date", error.message, action);
}

function explain(error) {
  if (!(error instanceof ApiError) || error.status >= 500) {
    const since = lastAnswer && `These figures are from ${format.dateTime(lastAnswer)}.`;
    const notice = since && `The server is not answering. ${since} Trying again…`;
    setConnection("lost", "Disconnected", notice);
    if (!shown) showMessage("The server is not answering", "This page keeps trying.");
  } else if (error.status === 401) {
    setConnection("behind", "Locked");
    const hint = hasToken() ? "That token was refused." : "It is kept until this tab closes.";
    patch(byId("sign-in-hint"), hint);
    show("sign-in");
  } else {
    setConnection("behind", "Refused");
    showMessage("Nothing to show", error.message);
  }
}

async function refresh() {
  clearTimeout(timer);
  const round = ++latestRound;
  const started = performance.now();
  const draw = await load(here()).catch((error) => () => explain(error));
  if (round !== latestRound) return;
  // Pause longer after a slow answer, so that an open page cannot overload a busy worker.
  const pause = Math.min(Math.max(PAUSE_MS, 4 * (performance.now() - started)), 10 * PAUSE_MS);
  timer = setTimeout(refresh, document.hidden ? 15 * PAUSE_MS : pause);
  draw();
}

byId("sign-in").addEventListener("submit", (event) => {
  event.preventDefault();
  keepToken(byId("token").value);
  refresh();
});
history.scrollRestoration = "manual";
addEventListener("hashchange", moved);
document.addEventListener("visibilitychange", () => document.hidden || refresh());
showMessage("Loading…");
refresh();
