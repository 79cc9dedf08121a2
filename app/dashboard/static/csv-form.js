// A job from CSV files: positions and prices, or loans.

import { send } from "./api.js";
import { slot } from "./csv-slot.js";
import { attempt, field, fill, h, numberInput, select } from "./dom.js";
import * as format from "./format.js";

const LONGEST_QUERY = 6000; // what proxies take
const MOST_GROUPS = 5000;

const describeFit = ({ market, model }) =>
  `${format.several(market.assets.length, "asset")} as of ${market.as_of}: ${format.model(model)}`;

function marketForm() {
  let held = [];
  const [refit, reread] = [{ onchange: () => prices.read() }, { oninput: () => positions.readSoon() }];
  const model = select(
    [
      ["copula", "t copula"],
      ["student_t", "Student t"],
      ["normal", "Normal"],
    ],
    refit,
  );
  const volatility = select(
    [
      ["sample", "Sample"],
      ["ewma", "Exponentially weighted"],
    ],
    refit,
  );
  const exercise = select(
    [
      ["", "As in the file"],
      ["american", "American"],
      ["european", "European"],
    ],
    reread,
  );
  const multiplier = numberInput(null, { min: 0, required: false, placeholder: "As in the file", ...reread });
  const [days, rate] = [numberInput(10, { min: 0 }), numberInput(0, { min: -100, max: 100 })];
  const prices = slot("prices", "Prices", "date_order=dmy decimal=comma", {
    query: () => [["model", model.value], ["volatility", volatility.value], ...held],
    summarize: describeFit,
  });
  const positions = slot("positions", "Positions", "column=quantity:Lots date_order=mdy", {
    query: () =>
      [
        ["exercise", exercise.value],
        ["multiplier", multiplier.value],
      ].filter(([, value]) => value),
    summarize: (part) => format.several(part.positions.length, "position"),
    onRead(part) {
      // Fit only what is held, spelled as the book spells it.
      held = [...new Set(part?.positions.map(({ asset }) => asset))].map((asset) => ["asset", asset]);
      if (String(new URLSearchParams(held)).length > LONGEST_QUERY) held = [];
      prices.read();
    },
  });
  const controls = {
    "Exercise of options": exercise,
    "Multiplier of options": multiplier,
    Model: model,
    Volatility: volatility,
    "Horizon, days": days,
    "Interest rate, %": rate,
  };
  async function request() {
    const [book, fit] = [await positions.needed(), await prices.needed()];
    const market = { ...fit.market, rate: format.fraction(rate.valueAsNumber) };
    const horizon = { days: days.valueAsNumber };
    const warnings = [...book.warnings, ...fit.warnings];
    return { kind: "market", label: book.name, horizon, market, model: fit.model, positions: book.positions, warnings };
  }
  return { slots: { positions, prices }, controls, request };
}

function creditForm() {
  const obligors = slot("obligors", "Loans", "lgd=0.45 percent=pd", {
    summarize: (part) => format.several(part.obligors.length, "obligor"),
  });
  const dof = numberInput(null, { min: 1, required: false, placeholder: "None: Gaussian" });
  async function request() {
    const book = await obligors.needed();
    const model = dof.value ? { type: "t_copula", dof: dof.valueAsNumber } : { type: "gaussian_copula" };
    return { kind: "credit", label: book.name, model, obligors: book.obligors, warnings: book.warnings };
  }
  return { slots: { obligors }, controls: { "Copula's degrees of freedom": dof }, request };
}

/** The request's faults in a book's rows go beside the book's file. Returns the error to show beside the button. */
function placeFaults(error, request, slots) {
  const kind = request.positions ? "positions" : "obligors";
  const inBook = (error.faults ?? []).filter(({ pointer }) => new RegExp(`^/${kind}/\\d`).test(pointer));
  if (!inBook.length) return error;
  const named = ({ pointer, detail }) => {
    const index = Number(pointer.split("/")[2]);
    const { id, asset } = request[kind][index];
    return { detail: `Entry ${index + 1} (${id ?? asset ?? "no id"}): ${detail}` };
  };
  slots[kind].refuse(inBook.map(named));
  return Object.assign(new Error("Mend the file above."), {
    faults: error.faults.filter((fault) => !inBook.includes(fault)),
  });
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
  const book = select(
    [
      ["market", "Stocks and options"],
      ["credit", "Loans"],
    ],
    { onchange: showBook },
  );
  const levels = numberInput("97.5, 99", {
    type: "text",
    pattern: String.raw`\s*[\d.]+%?((,\s+|\s+|,(?=\d\d))[\d.]+%?)*\s*`,
    title: "Such as: 97.5, 99",
  });
  const [body, errors, run] = [h("div", { class: "stack" }), h("div"), h("button", { class: "primary" }, "Run")];

  function showBook() {
    const { slots: shown, controls } = forms[book.value];
    const fields = Object.entries({ ...controls, "Levels, %": levels }).map((pair) => field(...pair));
    fill(
      body,
      Object.values(shown).map(({ element }) => element),
      h("div", { class: "fields" }, fields),
    );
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
    const { warnings, ...request } = await forms[book.value].request();
    const groups = new Set((request.positions ?? request.obligors).map((row, i) => row.group ?? row.asset ?? i));
    const measures = {
      levels: levels.value.match(/[\d.]+/g).map(format.fraction),
      contributions: groups.size <= MOST_GROUPS,
    };
    const json = JSON.stringify({ ...request, label: request.label.slice(0, 200).toWellFormed(), measures });
    await start(json, warnings).catch((error) => Promise.reject(placeFaults(error, request, slots)));
  }
  function onsubmit(event) {
    event.preventDefault();
    attempt(run, errors, submit);
  }

  const samples = h(
    "button",
    { type: "button", class: "quiet", onclick: () => attempt(samples, errors, useSamples) },
    "Use sample files",
  );
  showBook();
  return {
    element: h(
      "form",
      { class: "stack", onsubmit },
      field("Book", book),
      body,
      errors,
      h("div", { class: "row" }, run, samples),
    ),
    take,
  };
}
