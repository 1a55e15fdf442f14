// The edge at a glance: its figures, its controlling servers and its drops.
import { byId, fill, setText, showRows } from "./dom.js";
import { address, compact, count, percent, since } from "./format.js";
import { recentShare } from "./traffic.js";

/** @typedef {import("./api.js").Status} Status */
/** @typedef {import("./api.js").Sample} Sample */

/** Drops that a healthy edge has. One kind of keep-alive counts as payload_type. */
const routine = new Set(["keepalive", "gate", "paused", "no_call", "late", "payload_type"]);
const healthStyles = { up: "good", down: "bad", unknown: "quiet" };

/** @param {Status} status @param {Sample|undefined} latest */
export function showOverview(status, latest) {
  setText(byId("node"), status.node);
  setText(byId("about"), [status.version !== "unknown" && status.version, status.started && `up ${since(status.started)}`].filter(Boolean).join(" · "));
  showTiles(status, latest);
  showControllers(status.controllers);
  showDrops(status.drops, latest?.drop_rates ?? {});
}

/** @param {Status} status @param {Sample|undefined} latest */
function showTiles({ sessions, calls, packets, fastpath }, latest) {
  const tile = (/** @type {string} */ id, /** @type {string} */ figure, /** @type {string} */ note, hint = "") => {
    setText(byId(id), figure);
    fill(byId(`${id}-note`), { text: note, hint });
  };
  const share = recentShare();
  tile("sessions", count(sessions.total), `${count(sessions.in_use)} in use`);
  tile("calls", count(calls.total), `${count(calls.talking)} with a talker${calls.setup ? `, ${count(calls.setup)} in set-up` : ""}`);
  tile("rate", latest ? count(latest.kernel_rate + latest.user_rate) : "–", `${compact(packets.kernel + packets.user)} in all`);
  tile("share", Number.isNaN(share) ? "–" : percent(share),
    fastpath.map((path) => `${path.interface}: ${path.mode === "off" ? "user space" : path.mode}`).join(", "),
    fastpath.map((path) => path.reason).join("; "));
}

/** @param {import("./api.js").Controller[]} controllers */
function showControllers(controllers) {
  const downFirst = controllers.toSorted((a, b) => Number(b.health === "down") - Number(a.health === "down"));
  // The servers behind one name differ only in their addresses.
  const name = (/** @type {import("./api.js").Controller} */ { uri, address: at }) =>
    at && controllers.some((other) => other.uri === uri && other.address !== at) ? at : address(uri);
  showRows(byId("controllers"), downFirst.map((server, index) => ({
    key: String(index),
    cells: [
      { text: name(server), hint: server.uri },
      { text: server.domain === "*" ? "any" : server.domain, style: "quiet", hint: `Domain: ${server.domain}` },
      { text: server.since ? `${server.health} ${since(server.since)}` : server.health, style: `dot ${healthStyles[server.health]}` },
    ],
  })));
}

/** @param {Record<string, number>} totals @param {Record<string, number>} rates */
function showDrops(totals, rates) {
  const reasons = Object.keys(totals).filter((reason) => totals[reason] > 0);
  reasons.sort((a, b) => Number(routine.has(a)) - Number(routine.has(b)) || totals[b] - totals[a]);
  byId("no-drops").hidden = reasons.length > 0;
  showRows(byId("drops"), reasons.map((reason) => {
    const style = routine.has(reason) ? "quiet" : rates[reason] ? "bad" : "";
    return {
      key: reason,
      cells: [
        { text: reason, style, hint: routine.has(reason) ? `${reason}: a healthy edge has these` : reason },
        { text: rates[reason] ? count(Math.ceil(rates[reason])) : "–", style: `number ${style}` },
        { text: count(totals[reason]), style: `number ${style}` },
      ],
    };
  }));
}
