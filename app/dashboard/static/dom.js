// Building elements. Strings become text nodes, so users' text is never markup.

import { percent } from "./format.js";

const SVG = "http://www.w3.org/2000/svg";

const present = (children) => children.flat(Infinity).filter((child) => child != null && child !== false);

function build(element, attributes, children) {
  for (const [name, value] of Object.entries(attributes)) {
    if (name.startsWith("on")) element.addEventListener(name.slice(2), value);
    else if (name === "style") Object.assign(element.style, value);
    else if (value != null && value !== false) element.setAttribute(name, value === true ? "" : value);
  }
  return fill(element, children);
}

export function fill(element, ...children) {
  element.replaceChildren(...present(children));
  return element;
}

export const h = (tag, attributes = {}, ...children) => build(document.createElement(tag), attributes, children);

export const svg = (tag, attributes = {}, ...children) =>
  build(document.createElementNS(SVG, tag), attributes, children);

export const card = (title, aside, ...children) =>
  h(
    "section",
    { class: "card", "aria-label": title },
    h("div", { class: "card-head" }, h("h2", {}, title), aside),
    children,
  );

export const field = (label, control) => h("label", { class: "field" }, label, control);

export const numberInput = (value, attributes = {}) =>
  h("input", { value, type: "number", step: "any", required: true, ...attributes });

/** A drop-down list of [value, text] pairs. */
export const select = (choices, attributes = {}) =>
  h(
    "select",
    attributes,
    choices.map(([value, text]) => h("option", { value }, text)),
  );

/** A table whose first column names the row and whose others hold numbers. On a narrow screen each row is a list. */
export function table(label, headers, rows) {
  const cell = (content, i) => h("td", { "data-name": typeof headers[i + 1] === "string" && headers[i + 1] }, content);
  const row = ([name, ...cells]) => h("tr", {}, h("th", { scope: "row" }, name), cells.map(cell));
  const head = h(
    "thead",
    {},
    h(
      "tr",
      {},
      headers.map((name) => h("th", { scope: "col" }, name)),
    ),
  );
  const attributes = { class: "scroll", tabindex: 0, role: "group", "aria-label": label };
  return h("div", attributes, h("table", { class: "numbers" }, head, h("tbody", {}, rows.map(row))));
}

/** A card that shows `view` of one of several entries that each have a `level`, at first the highest. */
export function cardByLevel(title, measure, entries, view) {
  if (!entries.length) return null;
  const sorted = entries.toSorted((a, b) => b.level - a.level);
  const body = h("div", { class: "stack spread" }, view(sorted[0]));
  const choices = sorted.map(({ level }, i) => [i, `${measure} ${percent(level)}`]);
  const choice = select(choices, { "aria-label": "Level", onchange: () => fill(body, view(sorted[choice.value])) });
  return card(title, choice, body);
}

/** Names and their values, less those that have none. */
export function facts(named) {
  const entries = Object.entries(named).filter(([, value]) => value);
  const pairs = entries.map(([name, value]) => [h("dt", {}, name), h("dd", {}, value)]);
  return h("dl", {}, pairs);
}

export const note = (...text) => h("p", { class: "muted small-text" }, text);

export const badge = (status, text = status) => h("span", { class: `badge ${status}` }, text);

export const warningList = (warnings) =>
  warnings.length > 0 &&
  h(
    "ul",
    { class: "warnings" },
    warnings.map((warning) => h("li", {}, warning.message)),
  );

/** An error from api.js, or any other, as a list of sentences. */
export function errorList(error, describe = ({ pointer, detail }) => (pointer ? `${pointer}: ${detail}` : detail)) {
  const faults = error.faults?.length ? error.faults : [{ detail: error.message }];
  return h(
    "ul",
    { class: "error", role: "alert" },
    faults.map((fault) => h("li", {}, describe(fault))),
  );
}

/** Run a button's action once at a time, and show its error in `place`. */
export async function attempt(button, place, action, describe) {
  if (button.ariaBusy === "true") return;
  button.ariaBusy = "true";
  fill(place);
  try {
    await action();
  } catch (error) {
    fill(place, errorList(error, describe));
  } finally {
    button.ariaBusy = "false";
  }
}
