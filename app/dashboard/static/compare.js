// One book under several methods, side by side. The URL names the jobs, so a comparison can be shared.

import { follow, getJob, getRequest, listMethods, submit } from "./api.js";
import { attempt, badge, card, errorList, field, fill, h, select, table, warningList } from "./dom.js";
import * as format from "./format.js";
import { cancelButton, progressBar } from "./jobs.js";
import { measuresOf } from "./measures.js";

const TICKED = 3; // with auto and crude, one more

export async function comparePage(page, signal, id, others) {
  const [job, request, all] = await Promise.all([getJob(id, signal), getRequest(id, signal), listMethods(signal)]);
  const model = (request.model ?? request.process).type;
  const methods = all.filter((method) => method.kind === request.kind && method.models.includes(model));
  document.title = `Compare · ${format.title(job)} · Tailgauge`;
  const back = h("p", { class: "muted" }, h("a", { href: `#/jobs/${id}` }, format.title(job)));
  const heading = h("div", { class: "page-head" }, h("div", {}, h("h1", {}, "Compare methods"), back));
  fill(page, heading, others.length > 0 && outcomes(others, signal), chooser(job, request, methods));
}

function methodChoice(method, ticked) {
  const box = h("input", { type: "checkbox", checked: ticked, "aria-label": method.name });
  const strata = method.settings.stratify?.values ?? [];
  const names = strata.map((name) => [name, name === "none" ? "no strata" : `strata: ${name}`]);
  const stratify = strata.length > 1 && select(names, { "aria-label": `Strata of ${method.name}` });
  const errors = h("div", { class: "job-errors" });
  const about = h(
    "span",
    {},
    h("strong", {}, format.words(method.name)),
    h("span", { class: "muted small-text" }, method.summary),
  );
  const settings = () => ({
    method: method.name,
    ...(stratify && stratify.value !== "none" && { stratify: stratify.value }),
  });
  return { element: h("li", {}, h("label", {}, box, about), stratify, errors), box, errors, settings };
}

function chooser(job, request, methods) {
  const preferred = ["auto", "crude", "twist", "cross_entropy"].filter((name) =>
    methods.some((method) => method.name === name),
  );
  const choices = methods.map((method) => methodChoice(method, preferred.slice(0, TICKED).includes(method.name)));
  const samples = h("input", { type: "number", min: 1000, step: 1, value: 200_000, required: true });
  const [errors, run] = [h("div"), h("button", { class: "primary" }, "Run comparison")];
  const accepted = new Map(); // by body, so that a second try posts only what was refused

  async function start({ settings, errors: place }) {
    const { seed, max_seconds } = request.simulation;
    const simulation = {
      ...settings(),
      samples: samples.valueAsNumber,
      max_seconds,
      seed: Number.isInteger(seed) ? seed : 1,
    };
    const name = [simulation.method, simulation.stratify].filter(Boolean).join(" + ");
    const label = `${[...format.title(job)].slice(0, 150).join("")} · ${format.words(name)}`;
    const { contributions, tail_moves, ...measures } = request.measures; // those would take from the budget
    const key = JSON.stringify(simulation);
    fill(place);
    try {
      if (!accepted.has(key))
        accepted.set(key, (await submit(JSON.stringify({ ...request, label, measures, simulation }))).id);
    } catch (error) {
      fill(place, errorList(error));
    }
    return accepted.get(key);
  }
  async function startAll() {
    const ids = [];
    for (const choice of choices.filter(({ box }) => box.checked)) ids.push(await start(choice));
    if (!ids.length) throw new Error("Tick at least one method.");
    if (ids.includes(undefined)) throw new Error("Change or untick the methods that were refused.");
    location.hash = `#/compare/${job.id}/${ids.join(",")}`;
  }
  function onsubmit(event) {
    event.preventDefault();
    attempt(run, errors, startAll);
  }
  const list = h(
    "ul",
    { class: "methods" },
    choices.map(({ element }) => element),
  );
  const footer = h("div", { class: "row bottom" }, field("Samples for each", samples), run);
  return card("Methods", null, h("form", { class: "stack", onsubmit }, list, errors, footer));
}

const methodName = (job) => job.label?.split(" · ").at(-1) ?? format.title(job);

function outcomes(ids, signal) {
  const [waiting, tables] = [h("ul", { class: "jobs" }), h("div", { class: "stack" })];
  const pending = card("Not yet in the comparison", null, waiting);
  const done = [];
  ids.forEach(async (id, i) => {
    const [row, errors] = [h("li"), h("div", { class: "job-errors" })];
    waiting.append(row);
    try {
      const first = await getJob(id, signal);
      const [name, bar] = [h("div", { class: "job-name" }, methodName(first)), progressBar(first)];
      fill(row, name, h("div"), h("div", { class: "job-end" }, bar, cancelButton(first, errors)), errors);
      const job = await follow(id, ({ progress }) => (bar.value = progress), signal);
      if (job.status !== "succeeded")
        return fill(row, name, badge(job.status), job.error && fill(errors, errorList(job.error)));
      done[i] = job;
      row.remove();
      pending.hidden = !waiting.children.length;
      fill(tables, sideBySide(done.filter(Boolean)));
    } catch (error) {
      fill(row, fill(errors, errorList(error)));
    }
  });
  return [pending, tables];
}

function sideBySide(jobs) {
  const measures = jobs.map(({ result }) => measuresOf(result));
  const warnings = jobs.flatMap((job) =>
    job.result.warnings.map(({ message }) => ({ message: `${methodName(job)}: ${message}` })),
  );
  const cards = measures[0].map(({ name }, i) => {
    const entries = jobs
      .map((job, j) => ({ job, estimate: measures[j][i]?.estimate }))
      .filter(({ estimate }) => estimate);
    return entries.length > 0 && card(name, null, comparison(name, entries));
  });
  return [warningList(warnings), cards];
}

function comparison(name, entries) {
  const ends = entries.flatMap(({ estimate }) => estimate.ci);
  const [low, high] = [Math.min(...ends), Math.max(...ends)];
  const place = (value) => (high > low ? (100 * (value - low)) / (high - low) : 50);
  const row = ({ job, estimate }) => {
    const [{ run }, [from, to]] = [job.result, estimate.ci.map(place)];
    const range = h("span", { class: "range", style: { left: `${from}%`, width: `${to - from}%` } });
    const dot = h("span", { class: "dot", style: { left: `${place(estimate.value)}%` } });
    return [
      h("a", { href: `#/jobs/${job.id}` }, methodName(job)),
      format.value(estimate),
      format.interval(estimate),
      h("span", { class: "track forest" }, range, dot),
      format.factor(estimate.variance_reduction),
      format.count(run.samples),
      format.duration(run.seconds),
    ];
  };
  const confidence = `${format.percent(entries[0].job.result.run.confidence)} interval`;
  const headers = [
    "Method",
    "Estimate",
    confidence,
    h("span", { class: "unseen" }, "Plot"),
    "Variance reduction",
    "Samples",
    "Time",
  ];
  return h("div", { class: "comparison" }, table(`${name} by method`, headers, entries.map(row)));
}
