// A job from CSV files. Each file is imported as it arrives, and its errors and warnings show beneath it.

import { importCsv, send } from "./api.js";
import { attempt, errorList, field, fill, h, select, warningList } from "./dom.js";
import { count, words } from "./format.js";

const LONGEST_QUERY = 6000; // what proxies take
const MOST_GROUPS = 5000;

/** One file, its options and its import. `query` gives the options that the form's other controls set. */
function slot(kind, title, hint, { query = () => [], summarize, onRead = () => {} }) {
  const outcome = h("div", { class: "stack tight", "aria-live": "polite" });
  const name = h("span", { class: "muted" }, "Choose or drop a file");
  const onchange = () => picker.files.length && self.take(picker.files[0]);
  const picker = h("input", { type: "file", class: "unseen", "aria-label": `${title} file`, onchange });
  const options = h("input", { placeholder: hint, spellcheck: "false", "aria-label": `${title} options`, onchange: () => self.read() });
  const more = h("details", { hidden: true }, h("summary", {}, "Options"), options);

  async function read() {
    const typed = options.value.split(/&|\s+(?=\w+=)/).filter((part) => part.trim());
    const pairs = typed.map((part) => part.trim().split(/=(.*)/).concat("").slice(0, 2));
    return importCsv(kind, self.file, new URLSearchParams([...query(), ...pairs]));
  }

  const self = {
    element: h("div", { class: `slot ${kind}` }, h("label", {}, h("strong", {}, title), name, picker), outcome, more),
    part: null, // a promise of the import, or of null if it failed
    take(file) {
      [self.file, name.textContent, more.hidden, picker.value] = [file, file.name, false, ""];
      self.read();
    },
    async read() {
      if (!self.file) return;
      fill(outcome, h("p", { class: "muted" }, "Reading…"));
      const reading = read();
      const mine = (self.part = reading.catch(() => null));
      const shown = await reading.then(
        (part) => [h("p", { class: "good" }, summarize(part)), warningList(part.warnings)],
        (error) => errorList(error),
      );
      if (mine !== self.part) return;
      fill(outcome, shown);
      more.open ||= !(await mine);
      onRead(await mine);
    },
    /** The import, or an error that says what is missing. */
    async needed() {
      const part = await self.part;
      if (!part) throw new Error(`${self.file ? "Mend" : "Add"} the ${title.toLowerCase()} file above.`);
      return part;
    },
  };
  return self;
}

const input = (value, attributes = {}) => h("input", { value, type: "number", step: "any", required: true, ...attributes });
const fraction = (percent) => Number(`${percent}e-2`);

function describeFit({ market, model }) {
  const dof = model.dof ? `, ${model.dof} degrees of freedom` : "";
  return `${count(market.assets.length)} assets as of ${market.as_of}: ${words(model.type)} model${dof}`;
}

function marketForm() {
  let held = [];
  const models = [["copula", "t copula"], ["student_t", "Student t"], ["normal", "Normal"]];
  const model = select(models, { onchange: () => prices.read() });
  const volatility = select([["sample", "Sample"], ["ewma", "Exponentially weighted"]], { onchange: () => prices.read() });
  const [days, rate] = [input(10, { min: 0 }), input(0)];
  const prices = slot("prices", "Prices", "date_order=dmy", {
    query: () => [["model", model.value], ["volatility", volatility.value], ...held],
    summarize: describeFit,
  });
  const positions = slot("positions", "Positions", "exercise=american multiplier=100 column=quantity:Lots", {
    summarize: (part) => `${count(part.positions.length)} positions`,
    onRead(part) {
      // Fit only what is held, spelled as the book spells it.
      held = [...new Set(part?.positions.map(({ asset }) => asset))].map((asset) => ["asset", asset]);
      if (String(new URLSearchParams(held)).length > LONGEST_QUERY) held = [];
      prices.read();
    },
  });
  const controls = [field("Model", model), field("Volatility", volatility), field("Horizon, days", days), field("Interest rate, %", rate)];
  async function request() {
    const book = await positions.needed();
    const fit = await prices.needed();
    const market = { ...fit.market, rate: fraction(rate.valueAsNumber) };
    const horizon = { days: days.valueAsNumber };
    return { kind: "market", label: positions.file.name, horizon, market, model: fit.model, positions: book.positions };
  }
  return { slots: { positions, prices }, controls, request };
}

function creditForm() {
  const obligors = slot("obligors", "Loans", "lgd=0.45 sector_correlation=0.6", {
    summarize: (part) => `${count(part.obligors.length)} obligors`,
  });
  const dof = input(null, { min: 1, required: false, placeholder: "None: Gaussian" });
  async function request() {
    const book = await obligors.needed();
    const model = dof.value ? { type: "t_copula", dof: dof.valueAsNumber } : { type: "gaussian_copula" };
    return { kind: "credit", label: obligors.file.name, model, obligors: book.obligors };
  }
  return { slots: { obligors }, controls: [field("Copula's degrees of freedom", dof)], request };
}

/** Which slot a dropped file belongs in, by the words near its top. */
async function guessKind(file) {
  const head = (await file.slice(0, 2000).text()).replaceAll("\0", "");
  if (/\b(ead|lgd|exposure)\b/i.test(head)) return "obligors";
  return /\b(qty|quantity|strike|shares|units|positions?|contracts)\b/i.test(head) ? "positions" : "prices";
}

export function csvForm(start) {
  const forms = { market: marketForm(), credit: creditForm() };
  const slots = { ...forms.market.slots, ...forms.credit.slots };
  const book = select([["market", "Stocks and options"], ["credit", "Loans"]], { onchange: showBook });
  const levels = input("97.5, 99", { type: "text", pattern: String.raw`\s*[\d.]+(,?\s+[\d.]+)*\s*`, title: "Such as: 97.5, 99" });
  const [body, errors, run] = [h("div", { class: "stack" }), h("div"), h("button", { class: "primary" }, "Run")];

  function showBook() {
    const { slots: shown, controls } = forms[book.value];
    fill(body, Object.values(shown).map(({ element }) => element), h("div", { class: "fields" }, controls, field("Levels, %", levels)));
  }
  async function take(files, target) {
    for (const file of files) {
      const aimedAt = files.length === 1 && Object.keys(slots).find((kind) => slots[kind].element.contains(target));
      const kind = aimedAt || (await guessKind(file));
      book.value = kind === "obligors" ? "credit" : "market";
      slots[kind].take(file);
    }
    showBook();
  }
  async function useSamples() {
    const names = book.value === "market" ? ["positions.csv", "prices.csv"] : ["loans.csv"];
    const load = async (name) => new File([await (await send(`static/examples/${name}`)).blob()], name);
    await take(await Promise.all(names.map(load)), null);
  }
  async function submit() {
    const request = await forms[book.value].request();
    const groups = new Set((request.positions ?? request.obligors).map((row, i) => row.group ?? row.asset ?? i));
    const measures = { levels: levels.value.match(/[\d.]+/g).map(fraction), contributions: groups.size <= MOST_GROUPS };
    await start(JSON.stringify({ ...request, label: request.label.slice(0, 200).toWellFormed(), measures }));
  }
  function onsubmit(event) {
    event.preventDefault();
    attempt(run, errors, submit);
  }

  const samples = h("button", { type: "button", class: "quiet", onclick: () => attempt(samples, errors, useSamples) }, "Use sample files");
  showBook();
  return { element: h("form", { class: "stack", onsubmit }, field("Book", book), body, errors, h("div", { class: "row" }, run, samples)), take };
}
