// The tail curve: P(loss > x) on a log scale, with its confidence band and the VaR and CVaR marks.

import { card, fill, h, svg } from "./dom.js";
import * as format from "./format.js";

const HEIGHT = 320;
const MARGIN = { left: 56, right: 14, top: 10, bottom: 40 };
const LABEL_WIDTH = 76;

function lossTicks(low, high, most) {
  const rough = (high - low) / most;
  const step = [1, 2, 5, 10].map((m) => m * 10 ** Math.floor(Math.log10(rough))).find((size) => size >= rough);
  const first = Math.ceil(low / step);
  return Array.from({ length: Math.max(0, Math.floor(high / step) - first + 1) }, (_, i) => (first + i) * step);
}

function scales(points, risks, width) {
  const losses = [...points.map(({ loss }) => loss), ...risks.flatMap((risk) => [risk.var.value, risk.cvar.value])];
  const chances = [...points.map(({ probability }) => probability), ...risks.map(({ level }) => 1 - level)].map(
    Math.log10,
  );
  const [low, high] = [Math.min(...losses), Math.max(...losses)];
  const bottom = Math.floor(Math.min(...chances) * 2) / 2;
  const top = Math.max(Math.min(0, Math.ceil(Math.max(...chances) * 2) / 2), bottom + 1);
  const x = (loss) => MARGIN.left + ((loss - low) / (high - low || 1)) * (width - MARGIN.left - MARGIN.right);
  const depth = (chance) => Math.min(1, (top - Math.log10(chance)) / (top - bottom)); // a zero sits on the axis
  const y = (chance) => MARGIN.top + Math.max(0, depth(chance)) * (HEIGHT - MARGIN.top - MARGIN.bottom);
  return { x, y, low, high, top, bottom, width };
}

function axes({ x, y, low, high, top, bottom, width }) {
  const [floor, right] = [HEIGHT - MARGIN.bottom, width - MARGIN.right];
  const parts = [svg("line", { class: "axis", x1: MARGIN.left, x2: right, y1: floor, y2: floor })];
  for (let power = Math.floor(top); power >= bottom; power -= Math.ceil((top - bottom) / 8)) {
    const at = y(10 ** power);
    const name = power >= -5 ? format.percent(10 ** power, 1) : format.powerOfTen(power);
    parts.push(svg("line", { class: "grid", x1: MARGIN.left, x2: right, y1: at, y2: at }));
    parts.push(svg("text", { x: MARGIN.left - 8, y: at + 4, "text-anchor": "end" }, name));
  }
  for (const loss of high > low ? lossTicks(low, high, Math.max(3, width / 80)) : [low]) {
    parts.push(svg("line", { class: "axis", x1: x(loss), x2: x(loss), y1: floor, y2: floor + 4 }));
    parts.push(svg("text", { x: x(loss), y: floor + 18, "text-anchor": "middle" }, format.compact(loss)));
  }
  return [...parts, svg("text", { x: right, y: HEIGHT - 3, "text-anchor": "end" }, "Loss")];
}

/** A level's two marks sit at the height of its tail probability. Labels that would overlap are left out. */
function marks(risks, { x, y, width }) {
  let lastLabel = -Infinity;
  return risks
    .toSorted((a, b) => a.level - b.level)
    .map(({ level, var: quantile, cvar }) => {
      const [from, to, at] = [x(quantile.value), x(cvar.value), y(1 - level)];
      const labelled = at - lastLabel > 10;
      if (labelled) lastLabel = at;
      const label = to + LABEL_WIDTH < width ? { x: to + 11, y: at + 4 } : { x: to, y: at - 10, "text-anchor": "end" };
      return [
        svg("path", { class: "guide", d: `M${from} ${HEIGHT - MARGIN.bottom}V${at}H${to}` }),
        svg("circle", { class: "var-mark", cx: from, cy: at, r: 4.5 }),
        svg("path", { class: "cvar-mark", d: `M${to} ${at - 6}l6 6-6 6-6-6z` }),
        labelled && svg("text", { class: "mark-label", ...label }, format.percent(level)),
      ];
    });
}

function draw(plot, points, risks, scale, cursor) {
  const { x, y, width } = scale;
  const line = (chance) => points.map((point) => `${x(point.loss).toFixed(1)},${y(chance(point)).toFixed(1)}`);
  const band = [...line(({ ci }) => ci[1]), ...line(({ ci }) => Math.max(0, ci[0])).reverse()];
  plot.setAttribute("viewBox", `0 0 ${width} ${HEIGHT}`);
  const curve = svg("polyline", { class: "line", points: line(({ probability }) => probability).join(" ") });
  fill(
    plot,
    axes(scale),
    svg("polygon", { class: "band", points: band.join(" ") }),
    curve,
    marks(risks, scale),
    cursor,
  );
}

/** The curve down to a little below the rarest loss asked about. Points far beyond would squeeze the rest. */
function pointsToShow({ curve, risk, tail }) {
  const asked = [
    ...(risk ?? []).map(({ level }) => 1 - level),
    ...(tail ?? []).map(({ probability }) => probability.value),
  ];
  const rarest = Math.min(1e-2, ...asked.filter((chance) => chance > 0));
  return curve.filter(({ probability }) => probability > rarest / 300);
}

export function tailCurve(result) {
  const [points, risks, { run }] = [pointsToShow(result), result.risk ?? [], result];
  if (points.length < 2) return null;
  const readout = h(
    "p",
    { class: "muted small-text readout", "aria-live": "polite" },
    "Point at the curve, or use the arrow keys, to read it.",
  );
  const cursor = svg("circle", { class: "cursor", r: 0 });
  let [scale, index] = [null, -1];
  function read(wanted) {
    index = Math.max(0, Math.min(points.length - 1, wanted));
    const { loss, probability, ci } = points[index];
    Object.entries({ cx: scale.x(loss), cy: scale.y(probability), r: 4 }).forEach((pair) =>
      cursor.setAttribute(...pair),
    );
    const chance = { value: probability, ci };
    fill(
      readout,
      `Chance of a loss above ${format.amount(loss)}: `,
      h("strong", {}, format.value(chance)),
      ` (${format.interval(chance)})`,
    );
  }
  function onpointermove({ clientX }) {
    const gaps = points.map(({ loss }) => Math.abs(scale.x(loss) - clientX + plot.getBoundingClientRect().left));
    read(gaps.indexOf(Math.min(...gaps)));
  }
  const onkeydown = ({ key }) => /^Arrow(Left|Right)$/.test(key) && read(index + (key === "ArrowLeft" ? -1 : 1));
  const label = "The chance of a loss above each amount, on a log scale";
  const plot = svg("svg", {
    class: "plot",
    height: HEIGHT,
    tabindex: 0,
    role: "img",
    "aria-label": label,
    onpointermove,
    onkeydown,
  });
  const frame = h("div", {}, plot);
  new ResizeObserver(([{ contentRect }]) => {
    if (!contentRect.width) return;
    cursor.setAttribute("r", 0);
    draw(plot, points, risks, (scale = scales(points, risks, contentRect.width)), cursor);
  }).observe(frame);
  const key = (kind, text) => h("span", { class: `key ${kind}` }, text);
  const legend = h(
    "div",
    { class: "legend" },
    risks.length > 0 && [key("var", "VaR"), key("cvar", "CVaR")],
    key("band", `${format.percent(run.confidence)} band`),
  );
  return card("Chance of a larger loss", legend, frame, readout);
}
