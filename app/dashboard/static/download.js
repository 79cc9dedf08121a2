// A job as a JSON or CSV file.

import { jobPath, send } from "./api.js";
import { h } from "./dom.js";
import { measuresOf } from "./measures.js";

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
];

/** A spreadsheet would run text that starts like a formula, so such text gets an apostrophe. Numbers stay numbers. */
function cell(content) {
  if (typeof content !== "string") return content ?? "";
  // A spreadsheet set to semicolons or tabs splits there in spite of the quotes.
  const inert = content.replace(/(^|[;\t\r\n])(?=[\s"]*[=+\-@＝＋－＠])/g, "$1'");
  return `"${inert.replaceAll('"', '""')}"`;
}

function toCsv({ label, result }) {
  const single = (measure) => (result[measure] == null ? [] : [{ measure, estimate: { value: result[measure] } }]);
  const rows = [
    ...measuresOf(result),
    ...(result.risk ?? []).flatMap(({ level, contributions }) =>
      (contributions ?? []).map(({ group, cvar }) => ({ measure: "cvar_contribution", level, group, estimate: cvar })),
    ),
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
