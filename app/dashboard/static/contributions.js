// Each group's share of CVaR, as bars from a common zero.

import { card, fill, h, select } from "./dom.js";
import * as format from "./format.js";

const MOST_BARS = 10;

/** The largest groups, hedges too, and one row for all the others. */
function rowsOf({ cvar, contributions: parts }) {
  const ranked = parts.toSorted((a, b) => Math.abs(b.cvar.value) - Math.abs(a.cvar.value));
  const rest = ranked.length > MOST_BARS + 1 ? ranked.splice(MOST_BARS) : [];
  const rows = ranked
    .sort((a, b) => b.cvar.value - a.cvar.value)
    .map(({ group, cvar: part }) => ({ name: group, ...part, text: format.value(part), range: format.interval(part) }));
  if (!rest.length) return rows;
  const value = rest.reduce((sum, part) => sum + part.cvar.value, 0);
  const text = format.rounded(value, format.halfWidth(cvar));
  return [...rows, { name: `${format.count(rest.length)} others`, value, ci: [value, value], text, rest: true }];
}

function bars(risk) {
  const rows = rowsOf(risk);
  const ends = [0, ...rows.flatMap(({ value, ci }) => [value, ...ci])];
  const [low, high] = [Math.min(...ends), Math.max(...ends)];
  const place = (value) => (100 * (value - low)) / (high - low || 1);
  const span = (kind, a, b) =>
    h("span", {
      class: kind,
      style: { left: `${place(Math.min(a, b))}%`, width: `${Math.abs(place(a) - place(b))}%` },
    });
  const row = ({ name, value, ci, text, range, rest }) =>
    h(
      "li",
      { title: range && `Interval: ${range}` },
      h("span", { class: "group" }, name),
      h("span", { class: "value" }, text),
      h("span", { class: "muted value" }, risk.cvar.value ? format.share(value / risk.cvar.value) : ""),
      h(
        "span",
        { class: "track" },
        span("zero", 0, 0),
        span(`bar ${rest ? "rest" : value < 0 ? "hedge" : ""}`, 0, value),
        span("whisker", ...ci),
      ),
      range && h("span", { class: "unseen" }, `Interval: ${range}`),
    );
  const hedges = rows.some(({ value }) => value < 0) ? " A negative share offsets the others." : "";
  const total = `The shares add up to the CVaR, ${format.value(risk.cvar)}.${hedges}`;
  return [h("ul", { class: "bars" }, rows.map(row)), h("p", { class: "muted small-text readout" }, total)];
}

export function contributions(risks) {
  const split = risks.filter((risk) => risk.contributions?.length).sort((a, b) => b.level - a.level);
  if (!split.length) return null;
  const body = h("div", { class: "stack spread" }, bars(split[0]));
  const level = select(
    split.map((risk, i) => [i, `CVaR ${format.percent(risk.level)}`]),
    {
      "aria-label": "Level",
      onchange: () => fill(body, bars(split[level.value])),
    },
  );
  return card("Where the risk comes from", level, body);
}
