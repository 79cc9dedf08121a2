// Three ways to start a job: an example, pasted JSON, or files.

import { send, submit } from "./api.js";
import { attempt, card, h } from "./dom.js";
import { filesForm } from "./files-form.js";
import { keepImportWarnings } from "./import-warnings.js";
import { locate } from "./locate.js";

const EXAMPLES = [
  ["vega", "Options with vega", "Straddles and puts whose implied volatilities move"],
  ["bonds", "Bonds and currencies", "Bonds, a swap and a forward in two currencies"],
  ["stress", "Stress test", "A crash, a fall and a rally, by group"],
  ["backtest", "Backtest", "Each day's loss against its VaR"],
  ["options", "Equity options", "Stocks, calls and puts under normal returns"],
  ["student-t", "Exotics, heavy tails", "Barriers, digitals and a ladder under Student t"],
  ["copula", "Stocks, t copula", "Each stock with a tail of its own"],
  ["credit", "Loan book", "1,322 obligors that default together"],
  ["path", "Rate path", "The chance that a short rate passes 12%"],
];

const exampleText = async (name) => (await send(`static/examples/${name}.json`)).text();

async function start(json, warnings = []) {
  const { id } = await submit(json);
  if (warnings.length) keepImportWarnings(id, warnings);
  location.hash = `#/jobs/${id}`;
}

function examples(edit) {
  const item = ([name, title, summary]) => {
    const errors = h("div", { class: "job-errors" });
    const button = (text, kind, action) => {
      const onclick = (event) => attempt(event.target, errors, async () => action(await exampleText(name)));
      return h("button", { type: "button", class: `small ${kind}`, "aria-label": `${text} ${title}`, onclick }, text);
    };
    const about = h("div", {}, h("strong", {}, title), h("div", { class: "muted small-text" }, summary));
    return h("li", {}, about, button("Edit", "quiet", edit), button("Run", "primary", start), errors);
  };
  return h("ul", { class: "examples" }, EXAMPLES.map(item));
}

function jsonForm(text) {
  const errors = h("div");
  function describe({ pointer, detail }) {
    const place = pointer && locate(text.value, pointer);
    if (!place) return pointer ? `${pointer}: ${detail}` : detail;
    function onclick() {
      text.focus();
      text.setSelectionRange(place.start, place.end);
      text.scrollTop = (place.line - 3) * parseFloat(getComputedStyle(text).lineHeight);
    }
    return [
      h("button", { type: "button", class: "link", onclick }, `Line ${place.line}`),
      " ",
      h("code", {}, pointer),
      " ",
      detail,
    ];
  }
  const run = h("button", { class: "primary" }, "Run");
  function onsubmit(event) {
    event.preventDefault();
    attempt(run, errors, () => start(text.value), describe);
  }
  return h("form", { class: "stack", onsubmit }, text, errors, h("div", { class: "row" }, run));
}

/** Tabs as the ARIA pattern has them: one stop for Tab, and the arrow keys move among them. */
function tabs(contents) {
  const names = Object.keys(contents);
  const panels = names.map((name) => h("div", { role: "tabpanel", "aria-label": name }, contents[name]));
  function show(index) {
    buttons.forEach((button, i) => {
      button.ariaSelected = String(i === index);
      button.tabIndex = i === index ? 0 : -1;
      panels[i].hidden = i !== index;
    });
  }
  const buttons = names.map((name, i) => {
    function onkeydown({ key }) {
      const step = { ArrowRight: 1, ArrowLeft: names.length - 1 }[key];
      if (step) buttons[(i + step) % names.length].focus();
    }
    return h(
      "button",
      { type: "button", role: "tab", onclick: () => show(i), onfocus: () => show(i), onkeydown },
      name,
    );
  });
  show(0);
  return {
    list: h("div", { role: "tablist", class: "segments" }, buttons),
    panels,
    show: (name) => show(names.indexOf(name)),
  };
}

export function newJob() {
  const placeholder = '{"kind": "market", …}';
  const text = h("textarea", { rows: 16, wrap: "off", spellcheck: "false", "aria-label": "Request", placeholder });
  function edit(json) {
    text.value = json;
    choice.show("JSON");
    text.focus();
    text.setSelectionRange(0, 0);
  }
  const fromFiles = filesForm(start);
  const choice = tabs({ Examples: examples(edit), JSON: jsonForm(text), Files: fromFiles.element });
  const panel = card("New job", choice.list, choice.panels);
  panel.addEventListener("dragover", (event) => event.dataTransfer.types.includes("Files") && event.preventDefault());
  panel.ondrop = async (event) => {
    const files = [...event.dataTransfer.files];
    if (!files.length) return;
    event.preventDefault();
    if (/\.json$/i.test(files[0].name)) return edit(await files[0].text());
    choice.show("Files");
    fromFiles.take(files, event.target);
  };
  return panel;
}
