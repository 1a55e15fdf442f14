// One call: its figures, and its messages as a ladder.
import { get, Refusal } from "./api.js";
import { byId, create, fill, setText, showRows } from "./dom.js";
import { address, clock, duration, farEnd, outcome, plural } from "./format.js";
import { go, place } from "./place.js";

/** @typedef {import("./api.js").Ladder} Ladder */
/** @typedef {import("./api.js").Message} Message */

const keptFirst = 16; // the edge omits messages after this many
const lifelines = { access: 0, edge: 1, core: 2 };
let shown = { id: "", events: "" };
let requests = 0;

export async function refreshLadder() {
  const id = place().call;
  const request = ++requests;
  /** @type {Ladder|undefined} */
  const call = id ? await get(`calls/${encodeURIComponent(id)}`).catch(unlessGone) : undefined;
  if (request !== requests) return; // a later question has been asked
  byId("close").hidden = !id;
  byId("no-call").hidden = Boolean(call);
  byId("call-body").hidden = !call;
  if (call) return show(call);
  shown = { id: "", events: "" };
  fill(byId("call-title"), { text: "Ladder" });
  setText(byId("no-call"), id ? "The edge no longer knows this call." : "Choose a call to see its messages.");
}

/** @param {unknown} error */
function unlessGone(error) {
  if (!(error instanceof Refusal && error.status === 404)) throw error;
}

/** @param {Ladder} call */
function show(call) {
  const speech = (/** @type {import("./api.js").Traffic} */ way) =>
    `${plural(way.bursts, "burst")}, ${duration(way.talk_time)}, ${plural(way.packets, "packet")}`;
  fill(byId("call-title"), { text: `${address(call.user)} ${call.direction === "outgoing" ? "→" : "←"} ${farEnd(call)}` });
  showRows(byId("facts"), Object.entries({
    Call: `${call.id}, from ${clock(Date.parse(call.started))}`,
    Server: call.controller ?? "–",
    State: call.state === "ended" ? `ended: ${outcome(call)}` : call.state === "setup" ? "setting up" : `connected for ${duration(call.duration)}`,
    Said: speech(call.to_core),
    Heard: speech(call.to_access),
  }).map(([key, text]) => ({ key, cells: [{ text: key, style: "quiet" }, { text }] })));

  const ladder = byId("ladder");
  const events = JSON.stringify(call.events);
  const fresh = call.id !== shown.id;
  if (!fresh && events === shown.events) return;
  shown = { id: call.id, events };
  const following = !fresh && ladder.scrollHeight - ladder.scrollTop - ladder.clientHeight < 8;
  const rungs = call.events.map((message) => rung(message, Date.parse(call.started)));
  if (call.omitted > 0) rungs.splice(keptFirst, 0, note(`${plural(call.omitted, "message")} left out`));
  ladder.replaceChildren(...rungs);
  if (following) ladder.scrollTop = ladder.scrollHeight;
  if (fresh) ladder.scrollTop = 0;
  if (fresh) byId("call-title").scrollIntoView({ block: "nearest" });
}

/** @param {string} time @param {string} style @param {string} label */
function item(time, style, label) {
  const [row, lane, arrow] = [create("li", { text: "" }), create("div", { text: "", style: "rung" }), create("div", { text: "", style: `arrow ${style}` })];
  arrow.append(create("span", { text: label }));
  lane.append(arrow);
  row.append(create("time", { text: time, hint: "Since the call began" }), lane);
  return row;
}

/** @param {string} text */
const note = (text, time = "") => item(time, "note", text);

/** @param {Message} message @param {number} start */
function rung(message, start) {
  const seconds = Math.max(0, Date.parse(message.time) - start) / 1000;
  const time = seconds < 100 ? seconds.toFixed(3) : duration(seconds);
  const [from, to] = [lifelines[message.from], lifelines[message.to]];
  if (from === to) return note(message.label, time);
  const span = Math.abs(to - from) === 2 ? "across" : Math.max(from, to) === 2 ? "core" : "access";
  const row = item(time, `${message.kind} ${span} ${to > from ? "rightward" : "leftward"}`, message.label);
  row.ariaLabel = `${message.from} to ${message.to}`;
  return row;
}

byId("close").addEventListener("click", () => go({ call: "" }));
