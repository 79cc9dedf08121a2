// An import that follows its files and options as they change, and shows what was read before anything runs.

import { errorList, facts, fill, h, table, warningList } from "./dom.js";
import { amount, count, several, words } from "./format.js";

const TYPING_MS = 700;

/** `date_order=dmy column=quantity:Net lots` as pairs of name and value. */
function typedOptions(text) {
  const parts = text.split(/[&\s]+(?=\w+=)/).map((part) => part.trim());
  return parts.filter(Boolean).map((part) => part.split(/=(.*)/).concat("").slice(0, 2));
}

const tally = (counts) =>
  Object.entries(counts)
    .map(([kind, number]) => `${count(number)} ${words(kind)}`)
    .join(", ");

/** An import's `read`. */
function summary({ counts, long_value: long, short_value: short, currency, columns, skipped, ...read }) {
  const { reconciliation: sums, history: days } = read;
  const money = (value) => [amount(value), currency].filter(Boolean).join(" ");
  const gap = ({ row, name, theirs, ours }) => [`Row ${row}: ${name}`, money(theirs), money(ours)];
  const leftOut = ({ rows, sheet, reason }) => h("div", {}, `${rows}${sheet ? ` of ${sheet}` : ""}: ${reason}`);
  return [
    facts({
      Rows: tally(counts),
      Long: long && money(long),
      Short: short && money(short),
      Reconciled:
        sums && `${several(sums.rows, "row")}: the file has ${money(sums.theirs)}, and we have ${money(sums.ours)}`,
      History: days && `${several(days.returns, "return")} from ${days.first} to ${days.last}`,
      Series: days && tally(days.series),
      Columns: Object.entries(columns)
        .map(([name, header]) => `${words(name)} from “${header}”`)
        .join(", "),
      "Rows skipped": skipped.length && skipped.map(leftOut),
    }),
    sums?.gaps.length > 0 && table("Largest gaps", ["Largest gaps", "The file", "Ours"], sums.gaps.map(gap)),
  ];
}

/** `missing()` says in words which file is still needed. `call(options)` imports with these further options. */
export function reading(hint, missing, call) {
  const outcome = h("div", {
    class: "stack tight",
    role: "group",
    "aria-label": "What was read",
    "aria-live": "polite",
  });
  const readSoon = () => read(TYPING_MS);
  const options = h("input", { placeholder: hint, spellcheck: "false", oninput: readSoon });
  let [latest, timer] = [null, null]; // `latest` is a promise of the import, or of null if it failed

  /** Typing waits for a pause. To read when a field is left would move the Run button from under the click. */
  function read(delay = 0) {
    clearTimeout(timer);
    [latest, timer] = [null, setTimeout(start, delay)];
  }

  function start() {
    clearTimeout(timer);
    if (missing()) return void fill(outcome);
    fill(outcome, h("p", { class: "muted" }, "Reading…"));
    const show = (part, ...content) => (mine === latest ? (fill(outcome, content), part) : null);
    const mine = (latest = call(typedOptions(options.value)).then(
      (part) => show(part, h("h3", {}, "What was read"), summary(part.read), warningList(part.warnings)),
      (error) => show(null, errorList(error)),
    ));
  }

  /** The import, or an error that says what is missing. */
  async function needed() {
    if (missing()) throw new Error(`Add ${missing()} above.`);
    if (!latest) start();
    const asked = latest;
    const part = await asked;
    if (asked !== latest) return needed();
    if (!part) throw new Error("Mend the files or the options first.");
    return part;
  }

  return { options, outcome, read, readSoon, needed };
}
