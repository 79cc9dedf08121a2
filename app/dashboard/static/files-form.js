// A job from files: positions and their histories, or loans.

import { importMarket, importObligors, send } from "./api.js";
import { attempt, field, fill, h, numberInput, select } from "./dom.js";
import { guessKind, slot } from "./file-slot.js";
import { fraction } from "./format.js";
import { reading } from "./reading.js";

const MOST_GROUPS = 5000; // past these, contributions and tail moves are not asked for
const HISTORIES = {
  prices: "Prices",
  returns: "Returns",
  implied_vols: "Implied volatilities",
  yields: "Yields",
  fx: "Exchange rates",
};

const optional = (placeholder, attributes) => numberInput(null, { required: false, placeholder, ...attributes });

function contributions(rows) {
  return new Set(rows.map((row, i) => row.group ?? row.asset ?? i)).size <= MOST_GROUPS;
}

function marketForm() {
  const reread = () => reader.read();
  const typing = { oninput: () => reader.readSoon() };
  const choice = (choices, onchange = reread) => select(Object.entries(choices), { onchange });
  const slots = { positions: slot("Positions", reread) };
  for (const [kind, title] of Object.entries(HISTORIES))
    slots[kind] = slot(title, reread, { multiple: true, ...(kind !== "prices" && { hint: "Optional" }) });
  function onKind() {
    [model.value, volatility.value] = kind.value === "backtest" ? ["historical", "ewma"] : ["copula", "sample"];
    reread();
  }
  const kind = choice({ market: "Today's risk", backtest: "A backtest" }, onKind);
  const model = choice({ copula: "t copula", student_t: "Student t", normal: "Normal", historical: "Historical" });
  const volatility = choice({ sample: "Sample", ewma: "Exponentially weighted" });
  const exercise = choice({ "": "As in the file", american: "American", european: "European" });
  const multiplier = optional("As in the file", { min: 0, ...typing });
  const days = optional("10, or 1 in a backtest", { min: 0, ...typing });
  const rate = optional("From the yields, or 0", { min: -100, max: 100, ...typing });
  const currency = h("input", { placeholder: "As in the file", pattern: "[A-Za-z]{3}", ...typing });

  function missing() {
    if (!slots.positions.files.length) return "the positions";
    return Object.keys(HISTORIES).some((name) => slots[name].files.length) ? null : "prices or another history";
  }
  function call(typed) {
    const form = new FormData();
    for (const [name, { files }] of Object.entries(slots)) files.forEach((file) => form.append(name, file));
    const set = Object.entries({ kind, model, volatility, exercise, multiplier, days, currency, rate })
      .filter(([, control]) => control.value)
      .map(([name, control]) => [name, name === "rate" ? fraction(control.value) : control.value]);
    return importMarket(form, new URLSearchParams([...set, ...typed]));
  }
  const reader = reading("replay=2025-03-03:2025-04-08 date_order=dmy", missing, call);
  function request(part, levels) {
    if (part.kind === "backtest") return { ...part, measures: { levels } };
    const series = (part.market.assets?.length ?? 0) + (part.market.factors?.length ?? 0);
    const asked = { levels, contributions: contributions(part.positions), tail_moves: series <= MOST_GROUPS };
    return { ...part, measures: { ...part.measures, ...asked } };
  }
  const controls = {
    Measure: kind,
    Model: model,
    Volatility: volatility,
    "Horizon, days": days,
    "Currency of results": currency,
    "Interest rate, %": rate,
    "Exercise of options": exercise,
    "Multiplier of options": multiplier,
  };
  const samples = ["holdings.csv", "prices.csv", "implied-vols.csv", "yields.csv", "fx.csv"];
  return { slots, rows: "positions", controls, reader, request, samples, onSamples: () => (currency.value = "USD") };
}

function creditForm() {
  const obligors = slot("Loans", () => reader.read());
  const reader = reading(
    "lgd=0.45 percent=pd",
    () => (obligors.files.length ? null : "the loans"),
    (typed) => importObligors(obligors.files[0], new URLSearchParams(typed)),
  );
  const dof = optional("None: Gaussian", { min: 1 });
  function request(part, levels) {
    const model = dof.value ? { type: "t_copula", dof: dof.valueAsNumber } : { type: "gaussian_copula" };
    return { kind: "credit", model, ...part, measures: { levels, contributions: contributions(part.obligors) } };
  }
  const controls = { "Copula's degrees of freedom": dof };
  return { slots: { obligors }, rows: "obligors", controls, reader, request, samples: ["loans.csv"] };
}

/** A fault in an entry of the book says which one it is. */
function withNames(error, request) {
  error.faults = error.faults?.map((fault) => {
    const [, rows, index] = fault.pointer.match(/^\/(positions|obligors)\/(\d+)/) ?? [];
    if (!rows) return fault;
    const { id, asset } = request[rows][index];
    return { detail: `Entry ${Number(index) + 1} (${id ?? asset ?? "no id"}): ${fault.detail}` };
  });
  return error;
}

export function filesForm(start) {
  const forms = { market: marketForm(), credit: creditForm() };
  const slots = { ...forms.market.slots, ...forms.credit.slots };
  const book = select(Object.entries({ market: "Stocks, options and bonds", credit: "Loans" }), { onchange: showBook });
  const levels = h("input", {
    value: "97.5, 99",
    required: true,
    pattern: String.raw`\s*[\d.]+%?((,\s+|\s+|,(?=\d\d))[\d.]+%?)*\s*`,
    title: "Such as: 97.5, 99",
  });
  const [body, errors, run] = [h("div", { class: "stack" }), h("div"), h("button", { class: "primary" }, "Run")];

  function showBook() {
    const { slots: shown, controls, reader } = forms[book.value];
    const places = Object.values(shown).map(({ element }) => element);
    const all = { ...controls, "Levels, %": levels, "Other options": reader.options };
    const fields = Object.entries(all).map((pair) => field(...pair));
    fill(body, h("div", { class: "stack tight" }, places), h("div", { class: "fields" }, fields), reader.outcome);
  }
  /** Files that are dropped on a slot go into it, and others where they seem to belong. */
  async function take(files, target) {
    const aimedAt = Object.keys(slots).find((kind) => slots[kind].element.contains(target));
    const guesses = await Promise.all(files.map(guessKind));
    const kinds = aimedAt && new Set(guesses).size === 1 ? guesses.fill(aimedAt) : guesses;
    for (const kind of new Set(kinds)) slots[kind].take(files.filter((_, i) => kinds[i] === kind));
    book.value = kinds.includes("obligors") ? "credit" : "market";
    fill(errors);
    showBook();
  }
  async function useSamples() {
    const form = forms[book.value];
    const load = async (name) => new File([await (await send(`static/examples/${name}`)).blob()], name);
    const files = await Promise.all(form.samples.map(load));
    Object.values(form.slots).forEach((each) => each.take([]));
    form.onSamples?.();
    await take(files, null);
  }
  async function submit() {
    const form = forms[book.value];
    const { warnings, read, ...part } = await form.reader.needed();
    const label = slots[form.rows].files[0].name.slice(0, 200).toWellFormed();
    const request = { ...form.request(part, levels.value.match(/[\d.]+/g).map(fraction)), label };
    await start(JSON.stringify(request), warnings).catch((error) => Promise.reject(withNames(error, request)));
  }
  function onsubmit(event) {
    event.preventDefault();
    attempt(run, errors, submit);
  }

  const onclick = () => attempt(samples, errors, useSamples);
  const samples = h("button", { type: "button", class: "quiet", onclick }, "Use sample files");
  const actions = h("div", { class: "row" }, run, samples);
  showBook();
  return { element: h("form", { class: "stack", onsubmit }, field("Book", book), body, errors, actions), take };
}
