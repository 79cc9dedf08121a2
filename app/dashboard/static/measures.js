// A result's estimates as one flat list, for the page, the comparison and the CSV file.

import { count, percent } from "./format.js";

/** Each has `name` (for people), `measure` (the API's name), `level` or `threshold`, and `estimate`, perhaps null. */
export function measuresOf({ risk, tail, event }) {
  const risks = (risk ?? []).flatMap(({ level, var: quantile, cvar }) => [
    { name: `VaR ${percent(level)}`, measure: "var", level, estimate: quantile },
    { name: `CVaR ${percent(level)}`, measure: "cvar", level, estimate: cvar },
  ]);
  const tails = (tail ?? []).flatMap(({ threshold, probability, conditional_excess: excess }) => [
    { name: `Chance of a loss above ${count(threshold)}`, measure: "probability", threshold, estimate: probability },
    { name: `Mean loss when above ${count(threshold)}`, measure: "conditional_excess", threshold, estimate: excess },
  ]);
  const names = {
    probability: "Chance of the event",
    terminal_mean: "Mean end value, given the event",
    terminal_mean_square: "Mean squared end value, given the event",
  };
  const events = Object.entries(event ? names : {}).map(([measure, name]) => ({
    name,
    measure,
    estimate: event[measure],
  }));
  return [...risks, ...tails, ...events];
}
