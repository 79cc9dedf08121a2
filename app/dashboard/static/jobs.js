// The list of recent jobs, kept live.

import { cancel, isActive, listJobs, pause } from "./api.js";
import { attempt, badge, card, errorList, fill, h, select } from "./dom.js";
import { amount, duration, moment, title, value, words } from "./format.js";

const PAGE = 20;
const STATUSES = ["queued", "running", "succeeded", "failed", "canceled"];

export const progressBar = (job) => h("progress", { value: job.progress, "aria-label": `Progress of ${title(job)}` });

export function cancelButton(job, errors, onCanceled = () => {}) {
  const onclick = () => attempt(button, errors, async () => onCanceled(await cancel(job.id)));
  const button = h(
    "button",
    { type: "button", class: "small", "aria-label": `Cancel ${title(job)}`, onclick },
    "Cancel",
  );
  return button;
}

function headlineOf({ headline: found }) {
  if (!found) return null;
  const sign = found.measure === "var_change" && found.value > 0 && "+";
  const figure = found.ci ? value(found) : amount(found.value);
  const unit = found.currency && ` ${found.currency}`;
  return [h("strong", {}, sign, figure, unit), h("div", { class: "muted small-text" }, found.name)];
}

/** A row is changed in place, so that it keeps the keyboard's focus while it is live. */
function jobRow(first) {
  const [status, last, errors] = [h("div"), h("div", { class: "job-end" }), h("div", { class: "job-errors" })];
  const headline = h("div", { class: "job-headline" });
  const link = h("a", { href: `#/jobs/${first.id}` }, title(first));
  const about = h("div", { class: "muted small-text" }, `${words(first.kind)} · ${moment(first.created_at)}`);
  const [bar, button] = [progressBar(first), cancelButton(first, errors, update)];
  function update(job) {
    bar.value = job.progress;
    if (status.textContent === job.status) return;
    fill(status, badge(job.status));
    fill(headline, headlineOf(job));
    if (!isActive(job)) {
      if (document.activeElement === button) link.focus();
      fill(last, job.started_at && duration((new Date(job.finished_at) - new Date(job.started_at)) / 1000));
    } else if (!last.contains(bar)) fill(last, bar, button);
  }
  return { element: h("li", {}, h("div", { class: "job-name" }, link, about), headline, status, last, errors), update };
}

export function jobList(signal) {
  const [list, note] = [h("ul", { class: "jobs" }), h("div")];
  const cursors = []; // one for each step towards older jobs
  let [rows, next, turn] = [new Map(), null, 0];
  const turnTo = (change) => () => {
    change();
    watch();
  };
  const filter = select([["", "Any status"], ...STATUSES.map((status) => [status, status])], {
    "aria-label": "Status",
    onchange: turnTo(() => cursors.splice(0)),
  });
  const newer = h("button", { type: "button", hidden: true, onclick: turnTo(() => cursors.pop()) }, "Newer");
  const older = h("button", { type: "button", hidden: true, onclick: turnTo(() => cursors.push(next)) }, "Older");

  function show(page) {
    const kept = new Map(page.jobs.map((job) => [job.id, rows.get(job.id) ?? jobRow(job)]));
    for (const [id, row] of rows) if (!kept.has(id)) row.element.remove();
    page.jobs.forEach((job, i) => {
      const { element, update } = kept.get(job.id);
      update(job);
      if (list.children[i] !== element) list.insertBefore(element, list.children[i] ?? null);
    });
    [rows, next, newer.hidden, older.hidden] = [kept, page.next, !cursors.length, !page.next];
    const none = filter.value ? `No ${filter.value} jobs.` : "No jobs yet. Run an example to see a result.";
    fill(note, !rows.size && h("p", { class: "empty" }, none));
  }

  async function watch() {
    for (const mine = ++turn; mine === turn && !signal.aborted;) {
      const query = {
        limit: PAGE,
        ...(filter.value && { status: filter.value }),
        ...(cursors.length && { cursor: cursors.at(-1) }),
      };
      const page = await listJobs(query, signal).catch((error) => void fill(note, errorList(error)));
      if (page && mine === turn) show(page);
      await pause(document.hidden ? 10 : page?.jobs.some(isActive) ? 0.7 : 2);
    }
  }

  watch();
  return card("Recent jobs", filter, note, list, h("div", { class: "row" }, newer, older));
}
