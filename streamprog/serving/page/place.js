// The present view and its filters. All of it is in the URL, so every view can be bookmarked or sent on.

import { query } from "./api.js";

export const here = () => Object.fromEntries(new URLSearchParams(location.hash.slice(1)));

/** Never a bare "#", at which a browser scrolls to the top. */
export const link = (changes, from = here()) => `#${query({ ...from, ...changes }) || "/"}`;

export const fleetLink = (fleet) => link({ fleet }, {});

/** The part of a place that picks out some of a fleet's units. */
export const subset = (place) =>
  Object.fromEntries(
    Object.entries(place).filter(([key]) => /^(fleet|search|label\..*)$/s.test(key)),
  );

export const isNarrowed = (place) =>
  Object.entries(subset(place)).some(([key, value]) => key !== "fleet" && value);
