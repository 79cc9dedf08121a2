// What a trade does to a job's VaR and CVaR: the form on that job's page, and the answer.

import { follow, isActive, submit } from "./api.js";
import { attempt, card, field, fill, h, note, numberInput, select, table, warningList } from "./dom.js";
import * as format from "./format.js";
import { measuresOf } from "./measures.js";

const MOST_SHOWN = 50; // trades on a page

/** One without a label is counted from zero, as in warnings and errors. */
export const tradeName = ({ label }, place) => label || `Trade ${place}`;

/** A trade's estimates as one flat list, each with its `change`. */
export const changesOf = ({ risk }) =>
  risk.flatMap((each) =>
    measuresOf({ risk: [each] }).map((row) => ({ ...row, change: each[`${row.measure}_change`] })),
  );

function changeTable(trade, { confidence }) {
  const row = ({ name, estimate, change }) => [
    name,
    `${change.value > 0 ? "+" : ""}${format.value(change)}`,
    format.interval(change),
    format.value(estimate),
  ];
  const headers = ["Measure", "Change", `${format.percent(confidence)} interval`, "With the trade"];
  return table("Changes", headers, changesOf(trade).map(row));
}

/** The cards of a what-if job's own page. */
export function tradeCards({ trades, run }) {
  if (!trades) return null;
  const one = (trade, i) => card(tradeName(trade, i), null, changeTable(trade, run));
  const rest = trades.length - MOST_SHOWN;
  return [trades.slice(0, MOST_SHOWN).map(one), rest > 0 && note(`The downloads have ${format.count(rest)} more.`)];
}

function onAsset(assets, type) {
  const asset = select(assets.map(({ id }) => [id, id]));
  const quantity = numberInput(null, { placeholder: "Negative to sell" });
  const [strike, years] = [numberInput(null, { min: 0 }), numberInput(0.25, { min: 0 })];
  asset.onchange = () => (strike.value = assets[asset.selectedIndex].spot);
  asset.onchange();
  function trade() {
    const position = { type, asset: asset.value, quantity: quantity.valueAsNumber };
    const label = `${format.count(position.quantity)} ${position.asset}`;
    if (type === "stock") return { label, positions: [position] };
    const terms = { type: "european", option: type, strike: strike.valueAsNumber, expiry: years.valueAsNumber };
    return { label: `${label} ${format.count(terms.strike)} ${type}`, positions: [{ ...position, ...terms }] };
  }
  const terms = type !== "stock" && { Strike: strike, "Years to expiry": years };
  return { controls: { Asset: asset, Units: quantity, ...terms }, trade };
}

/** A new borrower takes the factor loadings of the first one in a group of the book. */
function loan(obligors) {
  const peers = new Map(obligors.toReversed().map((obligor) => [obligor.group ?? "The first obligor", obligor]));
  const like = select([...peers.keys()].toReversed().map((name) => [name, name]));
  const share = { min: 0, max: 100 };
  const [exposure, pd, lgd] = [numberInput(null, { min: 0 }), numberInput(1, share), numberInput(45, share)];
  function trade() {
    const terms = { exposure: exposure.valueAsNumber, pd: format.fraction(pd.value), lgd: format.fraction(lgd.value) };
    const label = `Loan of ${format.count(terms.exposure)}`;
    return { label, obligors: [{ ...terms, loadings: peers.get(like.value).loadings }] };
  }
  return { controls: { Exposure: exposure, "PD, %": pd, "LGD, %": lgd, "Loadings as in": like }, trade };
}

function typed(rows) {
  const text = h("input", { required: true, spellcheck: "false", class: "long", placeholder: "{…} or [{…}, {…}]" });
  const trade = () => ({ label: "Typed trade", [rows]: [JSON.parse(text.value)].flat() });
  return { controls: { [`The ${rows} to add`]: text }, trade };
}

function instruments({ market, obligors }) {
  if (obligors) return { Loan: loan(obligors), "Any, as JSON": typed("obligors") };
  const types = market.assets?.length ? { Stock: "stock", "European call": "call", "European put": "put" } : {};
  const forms = Object.entries(types).map(([name, type]) => [name, onAsset(market.assets, type)]);
  return { ...Object.fromEntries(forms), "Any, as JSON": typed("positions") };
}

export function whatIfForm(job, request, signal) {
  const forms = instruments(request);
  const choices = Object.keys(forms).map((name) => [name, name]);
  const kind = select(choices, { onchange: showControls });
  const [fields, errors, answer] = [h("div", { class: "contents" }), h("div"), h("div", { "aria-live": "polite" })];
  const run = h("button", { class: "primary" }, "Try it");
  function showControls() {
    const controls = Object.entries(forms[kind.value].controls).map((pair) => field(...pair));
    fill(fields, controls);
  }
  async function ask() {
    fill(answer);
    const trade = forms[kind.value].trade();
    const label = (trade.label = trade.label.slice(0, 200).toWellFormed());
    let asked = await submit(JSON.stringify({ kind: "what_if", job: job.id, label, trades: [trade] }));
    if (isActive(asked)) asked = await follow(asked.id, () => {}, signal);
    if (!asked.result) throw new Error(asked.error?.message ?? "The what-if was canceled.");
    const { trades, run: facts, warnings } = asked.result;
    const parts = [h("h3", {}, label), changeTable(trades[0], facts), warningList(warnings)];
    fill(answer, h("div", { class: "stack tight" }, parts));
  }
  function onsubmit(event) {
    event.preventDefault();
    attempt(run, errors, ask, ({ pointer = "", detail }) =>
      [pointer.match(/^\/trades\/0\/\w+\/\d+\/(.+)/)?.[1], detail].filter(Boolean).join(": "),
    );
  }
  showControls();
  const form = h("form", { class: "row bottom trade", onsubmit }, field("Trade", kind), fields, run);
  return card("What if", null, form, errors, answer);
}
