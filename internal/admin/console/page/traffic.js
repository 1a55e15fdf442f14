// The last ten minutes of packet rates, and their charts.
import { get } from "./api.js";
import { along, draw, roundUp } from "./chart.js";
import { byId, setText } from "./dom.js";
import { clock, compact, count, percent } from "./format.js";

/** @typedef {import("./api.js").Sample} Sample */

const longest = 600e3;
const shortest = 60e3;

/** @type {Sample[]} */
let samples = [];
/** Where the pointer is along the charts; NaN when it is elsewhere. */
let pointer = NaN;

/** NaN without packets. @param {Sample} sample */
const kernelShare = (sample) => sample.kernel_rate / (sample.kernel_rate + sample.user_rate);

/** Over ten seconds, since a second between two bursts holds only floor messages. NaN without packets. */
export function recentShare() {
  const sum = (/** @type {"kernel_rate"|"user_rate"} */ path) => samples.slice(-10).reduce((total, sample) => total + sample[path], 0);
  return sum("kernel_rate") / (sum("kernel_rate") + sum("user_rate"));
}

/** @returns {Promise<Sample|undefined>} the latest sample */
export async function refreshTraffic() {
  const history = await get("history", { since: samples.at(-1)?.time ?? "" });
  samples.push(...history.samples);
  const end = Date.parse(samples.at(-1)?.time ?? "");
  samples = samples.filter((sample) => Date.parse(sample.time) >= end - longest);
  show();
  return samples.at(-1);
}

function show() {
  const times = samples.map((sample) => Date.parse(sample.time));
  const to = times.at(-1) ?? Date.now();
  const from = Math.min(times[0] ?? to, to - shortest);
  const pointed = times.findIndex((time) => Math.abs(time - from - pointer * (to - from)) <= 600);
  const frame = { times, from, to, cursor: times[pointed] };
  const kernel = samples.map((sample) => sample.kernel_rate);
  const user = samples.map((sample) => sample.user_rate);
  draw(byId("rate-chart"), {
    ...frame, top: roundUp(Math.max(...kernel, ...user)), label: compact, timeAxis: false,
    series: [{ style: "kernel", values: kernel }, { style: "user", values: user }],
  });
  draw(byId("share-chart"), {
    ...frame, top: 1, label: percent, timeAxis: true,
    series: [{ style: "kernel", values: samples.map(kernelShare) }],
  });
  setText(byId("reading"), pointed < 0 ? "" : `${clock(times[pointed])}: ${count(kernel[pointed])} in the kernel, ${count(user[pointed])} in user space`);
}

new ResizeObserver(show).observe(byId("rate-chart"));
byId("charts").addEventListener("pointermove", (event) => {
  pointer = along(byId("rate-chart"), event.clientX);
  show();
});
byId("charts").addEventListener("pointerleave", () => {
  pointer = NaN;
  show();
});
