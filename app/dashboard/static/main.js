// The router. Each page has its own URL after the #, and stops its requests when the user leaves it.

import { comparePage } from "./compare.js";
import { errorList, fill, h } from "./dom.js";
import { jobList } from "./jobs.js";
import { offerToForgetKey } from "./key.js";
import { newJob } from "./new-job.js";
import { fitToSheet } from "./print.js";
import { resultPage } from "./result.js";
import { offerThemes } from "./theme.js";

const main = document.getElementById("page");
let leaving = new AbortController();

function frontPage(page, signal) {
  const title = h("h1", { class: "unseen" }, "Tailgauge");
  const form = newJob();
  const onclick = () => {
    form.scrollIntoView();
    form.querySelector('[aria-selected="true"]').focus();
  };
  // It shows where the form is below the list.
  const shortcut = h("button", { type: "button", class: "primary to-new-job", onclick }, "New job");
  fill(page, title, h("div", { class: "front" }, shortcut, jobList(signal), form));
}

async function route() {
  leaving.abort();
  const { signal } = (leaving = new AbortController());
  const [, name, id, others] = location.hash.split("/");
  const page = h("div", { class: "stack" });
  fill(main, page);
  document.title = "Tailgauge";
  try {
    if (name === "jobs" && id) await resultPage(page, signal, id);
    else if (name === "compare" && id) await comparePage(page, signal, id, others?.split(",") ?? []);
    else frontPage(page, signal);
  } catch (error) {
    if (!signal.aborted) fill(page, errorList(error), h("p", {}, h("a", { href: "#/" }, "Back to the jobs")));
  }
}

addEventListener("hashchange", () => {
  route();
  scrollTo(0, 0);
  main.focus({ preventScroll: true });
});
offerThemes(document.getElementById("theme"));
offerToForgetKey();
fitToSheet(main);
route();
