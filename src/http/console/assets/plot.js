// Plots. The drawing stretches to its box, and its labels are text beside it.

import { h } from "./dom.js";

/**
 * @typedef {object} Plot
 * @property {string} summary For those who cannot see it.
 * @property {[number, number][]} points From 0 to 1 on both axes.
 * @property {string} top What the dashed line at 1 stands for.
 * @property {[string, string]} ends What the two ends of the time axis stand for.
 */

/** @param {Plot} plot */
export function plot({ summary, points, top, ends }) {
  const at = (/** @type {[number, number]} */ [x, y]) =>
    `${(x * 100).toFixed(2)} ${(100 - Math.min(y, 1.1) * 88).toFixed(2)}`;
  const [first, last] = [points[0], points.at(-1)];
  const line = `M${points.map(at).join("L")}`;
  const level = (/** @type {string} */ kind, /** @type {number} */ y) =>
    h(`line.${kind}`, { x1: 0, x2: 100, y1: y, y2: y });
  const drawing = h(
    "svg",
    { viewBox: "0 0 100 101", preserveAspectRatio: "none", role: "img", "aria-label": summary },
    level("limit", 12),
    level("grid", 56),
    level("grid", 100),
    first &&
      last && [
        h("path.area", { d: `${line}L${at([last[0], 0])}L${at([first[0], 0])}Z` }),
        h("path.curve", { d: line }),
      ],
  );
  return h(
    "figure.plot",
    {},
    h("span.top", {}, top),
    drawing,
    h(
      "figcaption",
      {},
      ends.map((end) => h("span", {}, end)),
    ),
  );
}
