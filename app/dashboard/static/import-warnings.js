// What the imports assumed is no part of a job, so this tab keeps it for the result pages of its last few jobs.

const NAME = "tailgauge-import-warnings";
const KEPT = 20;

const stored = () => JSON.parse(sessionStorage.getItem(NAME) ?? "[]");

export const importWarnings = (id) => stored().find((entry) => entry.id === id)?.warnings ?? [];

export function keepImportWarnings(id, warnings) {
  sessionStorage.setItem(NAME, JSON.stringify([{ id, warnings }, ...stored()].slice(0, KEPT)));
}
