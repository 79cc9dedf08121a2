// A place for one CSV file. The file is imported as it arrives, and its errors and warnings show beneath it.

import { importCsv } from "./api.js";
import { errorList, fill, h, warningList } from "./dom.js";

/** `date_order=dmy column=quantity:Net lots` as pairs of name and value. */
function typedOptions(text) {
  const parts = text.split(/[&\s]+(?=\w+=)/).map((part) => part.trim());
  return parts.filter(Boolean).map((part) => part.split(/=(.*)/).concat("").slice(0, 2));
}

/** `query` gives the options that the form's other controls set. `onRead` gets each import, or null if it failed. */
export function slot(kind, title, hint, { query = () => [], summarize, onRead = () => {} }) {
  const outcome = h("div", { class: "stack tight", "aria-live": "polite" });
  const refusals = h("div");
  const name = h("span", { class: "muted" }, "Choose or drop a file");
  const onchange = () => picker.files.length && take(picker.files[0]);
  const picker = h("input", { type: "file", class: "unseen", "aria-label": `${title} file`, onchange });
  const options = h("input", {
    placeholder: hint,
    spellcheck: "false",
    "aria-label": `${title} options`,
    oninput: readSoon,
  });
  const more = h("details", { hidden: true }, h("summary", {}, "Options"), options);
  let [file, latest] = [null, null]; // `latest` is a promise of the import, or of null if it failed
  let timer = null;

  function take(chosen) {
    [file, name.textContent, more.hidden, picker.value] = [chosen, chosen.name, false, ""];
    read();
  }

  /** For typing. To read when a field is left would move the Run button from under the click that left it. */
  function readSoon() {
    clearTimeout(timer);
    timer = setTimeout(read, 700);
  }

  function read() {
    clearTimeout(timer);
    timer = null;
    if (!file) return;
    fill(refusals);
    fill(outcome, h("p", { class: "muted" }, "Reading…"));
    const show = (part, ...content) => {
      if (mine !== latest) return null;
      fill(outcome, content);
      more.open ||= !part;
      onRead(part);
      return part;
    };
    const mine = (latest = importCsv(
      kind,
      file,
      new URLSearchParams([...query(), ...typedOptions(options.value)]),
    ).then(
      (part) => show(part, h("p", { class: "good" }, summarize(part)), warningList(part.warnings)),
      (error) => show(null, errorList(error)),
    ));
  }

  /** The import, with the file's name in its warnings, or an error that says what is missing. */
  async function needed() {
    if (timer) read();
    const asked = latest;
    const part = await asked;
    if (asked !== latest) return needed();
    if (!part) throw new Error(`${file ? "Mend" : "Add"} the ${title.toLowerCase()} file above.`);
    fill(refusals);
    return {
      ...part,
      name: file.name,
      warnings: part.warnings.map(({ message }) => ({ message: `${file.name}: ${message}` })),
    };
  }

  const element = h(
    "div",
    { class: "slot", role: "group", "aria-label": title },
    h("label", {}, h("strong", {}, title), name, picker),
    refusals,
    outcome,
    more,
  );
  return { element, take, read, readSoon, needed, refuse: (faults) => fill(refusals, errorList({ faults })) };
}
