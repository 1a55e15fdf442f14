// A chart of values over time.
import { clock } from "./format.js";

/**
 * @typedef {{style: string, values: number[]}} Series NaN is a gap.
 * @typedef {{
 *   times: number[], series: Series[], from: number, to: number,
 *   top: number, label: (value: number) => string, timeAxis: boolean, cursor?: number,
 * }} Chart
 */

const left = 44;
const longestStep = 3000; // a longer time without a sample is drawn as a gap

/** The next round figure whose half is round too. @param {number} value */
export function roundUp(value) {
  const unit = 10 ** Math.floor(Math.log10(Math.max(value, 10)));
  return unit * ([1, 2, 3, 4, 6, 8].find((step) => step * unit >= value) ?? 10);
}

/** How far along the time axis a pointer is, from 0 to 1. @param {Element} svg @param {number} clientX */
export function along(svg, clientX) {
  const box = svg.getBoundingClientRect();
  return (clientX - box.left - left) / (box.width - left);
}

/** @param {string} tag @param {Record<string, string|number>} attributes */
function shape(tag, attributes, text = "") {
  const element = document.createElementNS("http://www.w3.org/2000/svg", tag);
  for (const [name, value] of Object.entries(attributes)) element.setAttribute(name, String(value));
  element.textContent = text;
  return element;
}

/** The indexes of each stretch without a gap. @param {number[]} times @param {number[]} values */
function stretches(times, values) {
  /** @type {number[][]} */
  const found = [];
  values.forEach((value, i) => {
    if (Number.isNaN(value)) return;
    if (i === 0 || Number.isNaN(values[i - 1]) || times[i] - times[i - 1] > longestStep) found.push([]);
    found[found.length - 1].push(i);
  });
  return found;
}

/** @param {Element} svg @param {Chart} chart */
export function draw(svg, { times, series, from, to, top, label, timeAxis, cursor }) {
  const { width, height } = svg.getBoundingClientRect();
  if (width < 2 * left) return; // hidden
  const bottom = height - (timeAxis ? 20 : 12);
  const x = (/** @type {number} */ time) => left + ((width - left - 1) * (time - from)) / (to - from);
  const y = (/** @type {number} */ value) => bottom - ((bottom - 12) * value) / top;
  const shapes = [0, top / 2, top].flatMap((value) => [
    shape("line", { x1: left, x2: width, y1: y(value), y2: y(value) }),
    shape("text", { x: left - 8, y: y(value) + 4, "text-anchor": "end" }, label(value)),
  ]);
  const step = [10e3, 15e3, 30e3, 60e3, 120e3].find((step) => x(from + step) - left > 80) ?? 300e3;
  for (let time = Math.ceil(from / step) * step; timeAxis && x(time) < width - 26; time += step) {
    shapes.push(shape("text", { x: x(time), y: height - 3, "text-anchor": "middle" }, clock(time)));
  }
  for (const { style, values } of series) {
    for (const stretch of stretches(times, values)) {
      const line = `M${stretch.map((i) => `${x(times[i]).toFixed(1)} ${y(values[i]).toFixed(1)}`).join("L")}h0`;
      shapes.push(
        shape("path", { class: `area ${style}`, d: `${line}V${bottom}H${x(times[stretch[0]])}Z` }),
        shape("path", { class: `edge ${style}`, d: line }),
      );
    }
  }
  if (cursor) shapes.push(shape("line", { class: "cursor", x1: x(cursor), x2: x(cursor), y1: y(top), y2: bottom }));
  svg.replaceChildren(...shapes);
}
