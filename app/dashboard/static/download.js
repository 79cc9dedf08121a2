// A job as a JSON or CSV file.

import { jobPath, send } from "./api.js";
import { TESTS } from "./backtest.js";
import { h } from "./dom.js";
import { measuresOf } from "./measures.js";
import { changesOf, tradeName } from "./what-if.js";

const COLUMNS = [
  "label",
  "measure",
  "level",
  "threshold",
  "group",
  "value",
  "std_error",
  "ci_low",
  "ci_high",
  "variance_reduction",
  "name",
  "date",
];

/** A spreadsheet would run text that starts like a formula, so such text gets an apostrophe. Numbers stay numbers. */
function cell(content) {
  if (typeof content !== "string") return content ?? "";
  // A spreadsheet set to semicolons or tabs splits there in spite of the quotes.
  const inert = content.replace(/(^|[;\t\r\n])(?=[\s"]*[=+\-@＝＋－＠])/g, "$1'");
  return `"${inert.replaceAll('"', '""')}"`;
}

const exact = (measure, value, others) => ({ measure, estimate: { value }, ...others });

const backtestRows = ({ level, series, ...found }) => [
  ...["days", "exceptions"].map((measure) => exact(measure, found[measure], { level })),
  ...Object.keys(TESTS).map((name) => exact("p_value", found[name]?.p_value, { level, name })),
  ...["loss", "var", "cvar"].flatMap((name) =>
    (series[name] ?? []).map((value, i) => exact(`daily_${name}`, value, { level, date: series.dates?.[i] })),
  ),
];

const tradeRows = (trade, i) =>
  changesOf(trade).flatMap(({ change, ...row }) => {
    const named = { ...row, name: tradeName(trade, i) };
    return [named, { ...named, measure: `${row.measure}_change`, estimate: change }];
  });

function toCsv({ label, result }) {
  const single = (measure) => (result[measure] == null ? [] : [exact(measure, result[measure])]);
  const rows = [
    ...measuresOf(result),
    ...(result.risk ?? []).flatMap(({ level, contributions }) =>
      (contributions ?? []).map(({ group, cvar }) => ({ measure: "cvar_contribution", level, group, estimate: cvar })),
    ),
    ...(result.risk ?? []).flatMap(({ level, tail_moves: moves }) =>
      (moves ?? []).map(({ id, move }) => ({ measure: "tail_move", level, name: id, estimate: move })),
    ),
    ...(result.scenarios ?? []).flatMap(({ name, loss, groups }) =>
      [{ loss }, ...groups].map(({ group, loss }) => exact("scenario_loss", loss, { name, group })),
    ),
    ...(result.worst_dates ?? []).map(({ date, loss }) => exact("worst_date", loss, { date })),
    ...(result.backtest ?? []).flatMap(backtestRows),
    ...(result.trades ?? []).flatMap(tradeRows),
    ...single("present_value"),
    ...single("expected_loss"),
    ...(result.curve ?? []).map(({ loss, probability, ci }) => ({
      measure: "curve",
      threshold: loss,
      estimate: { value: probability, ci },
    })),
  ];
  const lines = rows.map(({ estimate, ...row }) => {
    const all = { label, ...row, ...estimate, ci_low: estimate?.ci?.[0], ci_high: estimate?.ci?.[1] };
    return COLUMNS.map((name) => cell(all[name])).join(",");
  });
  return `\ufeff${[COLUMNS.join(","), ...lines].join("\r\n")}\r\n`; // Excel needs the mark to read UTF-8
}

function save(blob, name) {
  const href = URL.createObjectURL(blob);
  h("a", { href, download: name }).click();
  setTimeout(() => URL.revokeObjectURL(href), 60_000);
}

const fetched = async (path) => (await send(path)).blob();

export const DOWNLOADS = {
  CSV: async (job) => save(new Blob([toCsv(job)], { type: "text/csv" }), `tailgauge-${job.id}.csv`),
  JSON: async (job) => save(await fetched(jobPath(job.id)), `tailgauge-${job.id}.json`),
  Request: async (job) => save(await fetched(`${jobPath(job.id)}/request`), `tailgauge-${job.id}-request.json`),
};
