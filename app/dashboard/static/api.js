// The service's public routes. Paths are relative, so the page also works under a proxy's prefix.

import { askForKey, currentKey } from "./key.js";

export class Problem extends Error {
  constructor(status, { detail, title, errors } = {}) {
    super(detail ?? title ?? `The service answered ${status}.`);
    this.status = status;
    this.faults = errors;
  }

  /** Whether trying again may help. */
  get passing() {
    return [0, 429, 502, 503, 504].includes(this.status);
  }
}

export async function send(path, { headers, ...options } = {}) {
  for (;;) {
    const key = currentKey();
    const response = await fetch(path, {
      ...options,
      headers: { ...headers, ...(key && { Authorization: `Bearer ${key}` }) },
    }).catch((error) => {
      throw error.name === "AbortError" ? error : new Problem(0, { detail: "The service cannot be reached." });
    });
    if (response.ok) return response;
    if (response.status !== 401) throw new Problem(response.status, await response.json().catch(() => ({})));
    if (key === currentKey()) await askForKey();
  }
}

/** A seed may have more digits than a JavaScript number holds: a long one is kept as a string. */
const parse = (text) => JSON.parse(text.replace(/"seed": ?(\d{16,})/, '"seed":"$1"'));
const read = async (response) => parse(await (await response).text());
const post = (path, type, body) => read(send(path, { method: "POST", headers: { "Content-Type": type }, body }));

export const jobPath = (id) => `v1/jobs/${encodeURIComponent(id)}`;
export const getJob = (id, signal) => read(send(jobPath(id), { signal }));
export const getRequest = (id, signal) => read(send(`${jobPath(id)}/request`, { signal }));
export const listJobs = (query, signal) => read(send(`v1/jobs?${new URLSearchParams(query)}`, { signal }));
export const listMethods = async (signal) => (await read(send("v1/methods", { signal }))).methods;
export const submit = (json) => post("v1/jobs", "application/json", json);
export const cancel = (id) => read(send(`${jobPath(id)}/cancel`, { method: "POST" }));
export const importObligors = (file, query) => post(`v1/imports/obligors?${query}`, "text/csv", file);
export const importMarket = (body, query) => read(send(`v1/imports/market?${query}`, { method: "POST", body }));
export const isActive = (job) => job.status === "queued" || job.status === "running";

export const pause = (seconds) => new Promise((resolve) => setTimeout(resolve, 1000 * seconds));

/** The data of each server-sent event. EventSource would not do: it cannot send the key. */
async function* events(path, signal) {
  const reader = (await send(path, { signal })).body.pipeThrough(new TextDecoderStream()).getReader();
  let rest = "";
  for (let chunk = await reader.read(); !chunk.done; chunk = await reader.read()) {
    const lines = (rest + chunk.value).split("\n");
    rest = lines.pop();
    for (const line of lines) if (line.startsWith("data:")) yield parse(line.slice(5));
  }
}

/** Call `onUpdate` with the job until it ends, through restarts of the service. Resolves to the ended job. */
export async function follow(id, onUpdate, signal) {
  for (;;) {
    try {
      for await (const job of events(`${jobPath(id)}/events`, signal)) {
        if (!isActive(job)) return job;
        onUpdate(job);
      }
    } catch (error) {
      const broken = error instanceof TypeError; // what a stream throws when its connection drops
      if (!broken && !error.passing) throw error;
    }
    await pause(1);
  }
}
