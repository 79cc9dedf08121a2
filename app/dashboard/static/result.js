// A job's page: its progress while it runs, then its result.

import { follow, getJob, getRequest, isActive } from "./api.js";
import { backtestChart, backtestTable } from "./backtest.js";
import { contributions } from "./contributions.js";
import { tailCurve } from "./curve.js";
import { attempt, badge, card, facts, fill, h, note, table, warningList } from "./dom.js";
import { DOWNLOADS } from "./download.js";
import * as format from "./format.js";
import { cancelButton, progressBar } from "./jobs.js";
import { importWarnings } from "./import-warnings.js";
import { measuresOf } from "./measures.js";
import { badDay, stressLosses, worstDates } from "./scenarios.js";
import { tradeCards, whatIfForm } from "./what-if.js";

const MOST_TILES = 8;

export async function resultPage(page, signal, id) {
  let job = await getJob(id, signal);
  document.title = `${format.title(job)} · Tailgauge`;
  const about = h("p", { class: "muted" }, job.kind);
  const request = getRequest(id, signal).catch(() => null); // the result stands without it
  request.then((sent) => sent && fill(about, describe(sent)));
  const heading = (...actions) =>
    h(
      "div",
      { class: "page-head" },
      h("div", {}, h("h1", {}, format.title(job)), about),
      h("div", { class: "row" }, actions),
    );
  if (isActive(job)) {
    const [status, bar, errors] = [h("span", { role: "status" }), progressBar(job), h("div")];
    const update = (now) => {
      if (status.textContent !== now.status) fill(status, badge(now.status));
      bar.value = now.progress;
    };
    update(job);
    fill(
      page,
      heading(),
      card("Working", status, h("div", { class: "row wide" }, bar, cancelButton(job, errors)), errors),
    );
    job = await follow(id, update, signal);
  }
  if (job.status !== "succeeded") {
    const reason = job.error?.message ?? "The job was canceled before it had a result.";
    fill(page, heading(), card("No result", badge(job.status), h("p", { role: "alert" }, reason)));
    return;
  }
  const errors = h("div", { class: "job-errors" });
  const downloads = Object.entries(DOWNLOADS).map(([name, save]) => {
    const onclick = (event) => attempt(event.target, errors, () => save(job));
    return h("button", { type: "button", "aria-label": `Download ${name}`, onclick }, `↓ ${name}`);
  });
  const isSimulated = measuresOf(job.result).length > 0 && !job.result.worst_dates;
  const compare = isSimulated && h("a", { class: "button", href: `#/compare/${job.id}` }, "Compare methods");
  const whatIf = h("div", { class: "what-if" });
  if (job.result.risk?.length) request.then((sent) => sent && fill(whatIf, whatIfForm(job, sent, signal)));
  fill(page, heading(compare, downloads), errors, findings(job, whatIf));
}

const drivers = ({ assets, factors }) =>
  Object.entries({ asset: assets?.length, factor: factors?.length })
    .filter(([, count]) => count)
    .map(([noun, count]) => format.several(count, noun))
    .join(" and ");

/** What was run, in a line. */
function describe({ horizon, market, model, process, event, positions, obligors, series, window, job, trades }) {
  const { several } = format;
  if (trades) {
    const book = h("a", { href: `#/jobs/${encodeURIComponent(job)}` }, format.title({ id: job }));
    return [`${several(trades.length, "trade")} tried on the book of `, book];
  }
  const moves = [
    event?.max_above != null && `rises above ${event.max_above}`,
    event?.min_below != null && `falls below ${event.min_below}`,
  ];
  const facts = [
    positions && `${several(positions.length, "position")} on ${drivers(market)}`,
    obligors &&
      several(
        obligors.reduce((sum, obligor) => sum + (obligor.count ?? 1), 0),
        "obligor",
      ),
    process && `Starts at ${process.start} and ${moves.filter(Boolean).join(" and ")}`,
    horizon && !series && `${format.count(horizon.days)}-day horizon`,
    series ? "your own forecasts" : process ? format.model(process, "process") : format.model(model),
    !series && window && `window of ${several(window, "day")}`,
    market?.as_of && `as of ${market.as_of}`,
  ];
  return facts.filter(Boolean).join(" · ");
}

function findings(job, whatIf) {
  const { result } = job;
  const confidence = `${format.percent(result.run.confidence)} interval`;
  const measures = measuresOf(result);
  const leading = result.risk?.length ? measures.filter(({ level }) => level) : measures;
  const warnings = [...result.warnings, ...importWarnings(job.id)];
  const risks = result.risk ?? [];
  const tiles = leading.slice(0, MOST_TILES).map((measure) => tile(measure, confidence));
  const pair = (...cards) => cards.some(Boolean) && h("div", { class: "pair" }, cards);
  return [
    tiles.length > 0 && h("div", { class: "tiles" }, tiles),
    warnings.length > 0 && h("section", { "aria-label": "Warnings" }, warningList(warnings)),
    backtestChart(result.backtest),
    pair(result.curve?.length > 1 && tailCurve(result), contributions(risks)),
    pair(badDay(risks), worstDates(result.worst_dates)),
    stressLosses(result.scenarios),
    whatIf,
    tradeCards(result),
    pair(
      backtestTable(result.backtest) ?? (measures.length > 0 && estimates(measures, confidence)),
      runFacts(job, leading),
    ),
  ];
}

function tile({ name, measure, estimate }, confidence) {
  const card = (...lines) =>
    h("section", { class: `card tile ${measure}`, "aria-label": name }, h("h2", {}, name), lines);
  if (!estimate) return card(h("p", { class: "figure" }, "–"), note("No scenario reached it."));
  const spread = estimate.value && format.halfWidth(estimate) / Math.abs(estimate.value);
  const margin = spread > 1e-8 && h("span", { class: "muted unbroken" }, `±${format.percent(spread, 2)}`);
  const isRare = measure === "probability" && estimate.value > 1e-14 && estimate.value < 0.1;
  return card(
    h("p", {}, h("span", { class: "figure" }, format.value(estimate)), " ", margin),
    note(`${confidence}: `, h("span", { class: "range-text" }, format.interval(estimate))),
    isRare && note(format.odds(estimate.value)),
  );
}

function estimates(measures, confidence) {
  const row = ({ name, estimate }) =>
    estimate
      ? [name, format.value(estimate), format.interval(estimate), format.factor(estimate.variance_reduction)]
      : [name, "–", "not reached", "–"];
  return card(
    "Estimates",
    null,
    table("All estimates", ["Measure", "Estimate", confidence, "Variance reduction"], measures.map(row)),
  );
}

/** The saving that is claimed is the least among the headline figures. */
function saving({ samples }, leading) {
  const factors = leading
    .filter(({ measure }) => !measure.startsWith("terminal"))
    .map(({ estimate }) => estimate?.variance_reduction);
  const least = Math.min(...factors.filter((factor) => factor != null));
  if (!Number.isFinite(least)) return null;
  if (least < 1.5)
    return h("p", { class: "saving" }, "At least one figure gained little or nothing over crude Monte Carlo.");
  const needed = format.roughly(least * samples);
  return h(
    "p",
    { class: "saving" },
    "Crude Monte Carlo would need at least ",
    h("strong", {}, format.factor(least)),
    ` the samples (${needed}) for this precision.`,
  );
}

function runFacts({ result, finished_at: finished }, leading) {
  const { run, present_value: value, expected_loss: loss } = result;
  const named = {
    "Present value": value != null && `${format.amount(value)} ${result.currency ?? ""}`.trim(),
    "Expected loss": loss != null && format.amount(loss),
    Method: [format.words(run.method), run.choice && h("div", { class: "muted small-text" }, run.choice)],
    Work: `${format.count(run.samples)} samples in ${format.duration(run.seconds)}`,
    Revaluation:
      run.revaluation &&
      run.revaluation +
        (run.ladder_error ? `, off by at most ${format.rounded(Number(run.ladder_error.toPrecision(2)))}` : ""),
    Seed: String(run.seed),
    Finished: `${format.moment(finished)}, by version ${run.version}`,
  };
  return card("What was run", null, saving(run, leading), facts(named));
}
