// The present view and its filters. All of it is in the URL, so every view can be bookmarked or sent on.

import { query } from "./api.js";

export const here = () => Object.fromEntries(new URLSearchParams(location.hash.slice(1)));

export const link = (changes) => `#${query({ ...here(), ...changes })}`;

export const fleetLink = (fleet) => `#${query({ fleet })}`;
