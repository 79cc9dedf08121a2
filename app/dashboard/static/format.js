// Numbers rounded to their precision, and other short phrases.

const MOST_DIGITS = 8;
const MODELS = {
  student_t: "Student t",
  gaussian_copula: "Gaussian copula",
  t_copula: "t copula",
  cir: "CIR",
  ou: "Ornstein–Uhlenbeck",
  gbm: "geometric Brownian",
};
const SUPERSCRIPTS = "⁰¹²³⁴⁵⁶⁷⁸⁹";

const grouped = (value, options) =>
  value.toLocaleString("en-US", { signDisplay: "negative", ...options }).replace("-", "−");
const leadingPlace = (value) => Math.floor(Math.log10(Math.abs(value)));

export const powerOfTen = (exponent) =>
  `10${[...String(exponent)].map((digit) => (digit === "-" ? "⁻" : SUPERSCRIPTS[digit])).join("")}`;

/** `value` to the second digit of `halfWidth`, in the notation that suits `like`. */
export function rounded(value, halfWidth = 0, like = value) {
  if (!value) return "0";
  const lead = leadingPlace(like || value);
  const last = Math.min(lead, Math.max(halfWidth ? leadingPlace(halfWidth) - 1 : -Infinity, lead - MOST_DIGITS + 1));
  const digits = (count) => ({ minimumFractionDigits: halfWidth ? count : 0, maximumFractionDigits: count });
  if (lead < -4 || lead > 14) return `${grouped(value / 10 ** lead, digits(lead - last))} × ${powerOfTen(lead)}`;
  return last > 0 ? grouped(Math.round(value / 10 ** last) * 10 ** last) : grouped(value, digits(-last));
}

export const halfWidth = ({ ci: [low, high] }) => (high - low) / 2;
export const value = (estimate) => rounded(estimate.value, halfWidth(estimate));

export const interval = (estimate) =>
  estimate.ci.map((end) => rounded(end, halfWidth(estimate), estimate.value)).join(" to ");

export const amount = (number) =>
  Math.abs(number) >= 1e3 ? grouped(Math.round(number)) : rounded(Number(number.toPrecision(4)));
export const count = (number) => grouped(number, { maximumFractionDigits: 12 });
export const percent = (share, digits = 12) => `${grouped(100 * share, { maximumSignificantDigits: digits })}%`;
export const fraction = (perCent) => Number(`${Number(perCent).toFixed(12)}e-2`); // 99.9 / 100 is not 0.999
export const share = (part) => `${grouped(100 * part, { minimumFractionDigits: 1, maximumFractionDigits: 1 })}%`;
export const significant = (number) =>
  number && Math.abs(number) < 1e-4
    ? rounded(Number(number.toPrecision(2)))
    : grouped(number, { maximumSignificantDigits: 3 });
export const signed = (number) =>
  grouped(number, { signDisplay: "exceptZero", minimumFractionDigits: 1, maximumFractionDigits: 1 });
export const compact = (number) => grouped(number, { notation: "compact", maximumSignificantDigits: 6 });
export const roughly = (number) =>
  number < 1e15
    ? grouped(number, { notation: "compact", maximumSignificantDigits: 2 })
    : rounded(Number(number.toPrecision(2)));
export const factor = (ratio) =>
  ratio == null ? "–" : `${ratio < 1e6 ? grouped(ratio, { maximumSignificantDigits: 2 }) : roughly(ratio)}×`;
export const words = (name) => name.replaceAll("_", " ");
export const several = (number, noun) => `${count(number)} ${noun}${number === 1 ? "" : "s"}`;
export const title = (job) => job.label || `Job ${job.id.slice(0, 8)}`;

export function odds(chance) {
  const notation = chance < 1e-6 ? "compact" : "standard";
  return `about 1 in ${grouped(1 / chance, { notation, compactDisplay: "long", maximumSignificantDigits: 2 })}`;
}

/** A request's `model` or `process`. */
export function model({ type, dof }, noun = "model") {
  const name = type === "copula" ? MODELS[dof ? "t_copula" : "gaussian_copula"] : (MODELS[type] ?? type);
  return `${name} ${noun}${dof ? `, ${dof} degrees of freedom` : ""}`;
}

export function duration(seconds) {
  if (seconds < 0.9995) return `${grouped(1000 * seconds, { maximumSignificantDigits: 3 })} ms`;
  return seconds < 120 ? `${seconds.toFixed(1)} s` : `${Math.round(seconds / 60)} min`;
}

export function moment(iso) {
  const when = new Date(iso);
  const today = when.toDateString() === new Date().toDateString();
  return when.toLocaleString(undefined, { ...(!today && { dateStyle: "medium" }), timeStyle: "short" });
}
