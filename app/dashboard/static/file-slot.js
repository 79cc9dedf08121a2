// A place for the files of one kind, and a guess at the kind of a file that is dropped beside it.

import { h } from "./dom.js";

/** By a file's name, and failing that by the words near its top. The first that fits wins. */
const NAMED = {
  obligors: /\b(loans?|obligors)\b/i,
  implied_vols: /\b(implied|iv|vols?|vix)\b/i,
  yields: /\b(yields?|curves?)\b/i,
  fx: /\b(fx|eurofxref)\b/i,
  returns: /\breturns\b/i,
  prices: /\b(prices|closes|history)\b/i,
  positions: /\b(positions?|holdings?|portfolio|book)\b/i,
};
const HEADED = {
  obligors: /\b(ead|lgd|exposure)\b/i,
  positions: /\b(qty|quantity|strike|shares|units|positions?|contracts)\b/i,
  yields: /\b(\d+ ?(mo|yr|y)|dgs\d+)\b/i,
  fx: /\b(usd\/?(eur|gbp|jpy|chf|cad)|(eur|gbp|aud)\/?usd)\b/i,
};

export async function guessKind(file) {
  const first = (patterns, text) => Object.keys(patterns).find((kind) => patterns[kind].test(text));
  const head = /\.xlsx$/i.test(file.name) ? "" : (await file.slice(0, 2000).text()).replaceAll("\0", "");
  const [byName, byHead] = [first(NAMED, file.name.replaceAll("_", " ")), first(HEADED, head)];
  return (["obligors", "positions"].includes(byHead) ? byHead : byName) ?? byHead ?? "prices";
}

export function slot(title, onChange, { multiple = false, hint = "Choose or drop a file" } = {}) {
  const names = h("span", { class: "muted" }, hint);
  const onchange = () => picker.files.length && take([...picker.files]);
  const picker = h("input", { type: "file", multiple, class: "unseen", "aria-label": `${title} file`, onchange });
  const attributes = { type: "button", class: "quiet small", hidden: true, "aria-label": `Remove ${title}` };
  const remove = h("button", { ...attributes, onclick: () => (take([]), picker.focus()) }, "×");
  const label = h("label", {}, h("strong", {}, title), names, picker);
  const element = h("div", { class: "slot", role: "group", "aria-label": title }, label, remove);
  const self = { element, files: [], take };
  function take(files) {
    self.files = multiple ? files : files.slice(-1);
    names.textContent = self.files.map(({ name }) => name).join(", ") || hint;
    [remove.hidden, picker.value] = [!files.length, ""];
    onChange();
  }
  return self;
}
