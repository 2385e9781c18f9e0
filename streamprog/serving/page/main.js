// Polls the API, chooses the view, and says so when the server cannot be reached.

import { ApiError, get, hasToken, keepToken } from "./api.js";
import { byId, el, patch } from "./dom.js";
import { fleetView } from "./fleet.js";
import * as format from "./format.js";
import { blank, name, tag } from "./parts.js";
import { fleetLink, here, link } from "./place.js";
import { unitView } from "./unit.js";

const PAUSE_MS = 2000;
const PANELS = ["sign-in", "message", "fleet-view", "unit-view"];

let timer;
let latestRound = 0;
let lastAnswer = null;
let shown = null;

function show(panel, subject = "") {
  for (const id of PANELS) byId(id).hidden = id !== panel;
  if (shown !== panel + subject) scrollTo(0, 0);
  shown = panel + subject;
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

/** Fetches all that the view needs, and gives the function that draws it. */
async function load(place) {
  const { ready, fleets } = await get("fleets");
  const fleet = fleets.find((each) => each.name === place.fleet) ?? fleets[0];
  const draw = await (place.unit ? unitView : fleetView)({ ...place, fleet: fleet.name }, fleet);
  return () => {
    lastAnswer = new Date();
    const loading = !ready && "Still loading: some units may be missing or out of date.";
    const notice = fleet.notice ?? loading;
    if (notice) setConnection("behind", "Not up to date", notice);
    else setConnection("live", `Live · ${format.dateTime(fleet.now)}`);
    const alerting = !place.unit && fleet.counts.alerting ? `(${fleet.counts.alerting}) ` : "";
    document.title = `${alerting}${place.unit || fleet.name} · streamprog`;
    drawFleets(fleets, fleet);
    show(place.unit ? "unit-view" : "fleet-view", place.unit || place.page);
    draw();
  };
}

function explain(error) {
  if (!(error instanceof ApiError) || error.status >= 500) {
    const since = lastAnswer && `These figures are from ${lastAnswer.toLocaleTimeString()}.`;
    const notice = since && `The server is not answering. ${since} Trying again…`;
    setConnection("lost", "Disconnected", notice);
    if (!since) showMessage("The server is not answering", "This page keeps trying.");
  } else if (error.status === 401) {
    setConnection("behind", "Locked");
    const hint = hasToken() ? "That token was refused." : "It is kept until this tab closes.";
    patch(byId("sign-in-hint"), hint);
    show("sign-in");
  } else {
    setConnection("live", "Live");
    const back = here().unit ? link({ unit: null }) : "#";
    showMessage("Nothing to show", error.message, el("a.button", { href: back }, "All units"));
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
addEventListener("hashchange", refresh);
document.addEventListener("visibilitychange", () => document.hidden || refresh());
refresh();
