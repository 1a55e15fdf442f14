// One page of calls or sessions. The edge searches and pages, so their number costs the browser nothing.
import { get } from "./api.js";
import { byId, create, setText, showRows } from "./dom.js";
import { address, count, duration, farEnd, outcome, since } from "./format.js";
import { go, place } from "./place.js";

/** @typedef {import("./api.js").Call} Call */
/** @typedef {import("./api.js").Session} Session */
/** @typedef {import("./dom.js").Cell} Cell */
/** @typedef {{route: "calls"|"sessions", state: string, noun: string, columns: Cell[], cells: (item: Call & Session) => Cell[]}} View */

const pageSize = 25;
const search = /** @type {HTMLInputElement} */ (byId("search"));

/** @param {Call} call @returns {Cell} */
function floor(call) {
  if (call.state === "ended") return { text: outcome(call), style: call.status ? "bad" : "quiet" };
  if (call.state === "setup") return { text: "setting up", style: "warn" };
  if (!call.talker) return { text: "nobody", style: "quiet" };
  const uri = address(call.talker.uri ?? (call.talker.self ? call.user : "anonymous"));
  return { text: call.talker.name || uri, style: "dot good", hint: `${call.talker.name ?? ""} <${uri}>` };
}

/** @param {string} state @param {string} noun @returns {View} */
const callsView = (state, noun) => ({
  route: "calls", state, noun,
  columns: [
    { text: "User", style: "wide" }, { text: "With", style: "wide" }, { text: "Type", style: "short optional" },
    { text: state === "ended" ? "Cause" : "Talking now" }, { text: "Length", style: "number optional" },
  ],
  cells: (/** @type {Call} */ call) => [
    { text: address(call.user) },
    { text: `${call.direction === "outgoing" ? "→" : "←"} ${farEnd(call)}`, hint: `${call.direction}: ${farEnd(call)}` },
    { text: call.type, style: "quiet optional" },
    floor(call),
    { text: duration(call.duration), style: "number optional" },
  ],
});

/** @type {Record<string, View>} */
const views = {
  calls: callsView("", "calls"),
  talking: callsView("talking", "calls with a talker"),
  ended: callsView("ended", "ended calls"),
  sessions: {
    route: "sessions", state: "", noun: "sessions",
    columns: [
      { text: "User", style: "wide" }, { text: "Name" }, { text: "Address", style: "wide optional" },
      { text: "State", style: "short" }, { text: "Age", style: "number optional" },
    ],
    cells: (/** @type {Session} */ session) => [
      { text: address(session.user) },
      { text: session.name ?? "" },
      { text: `${session.transport} ${session.address}${session.behind_nat ? " (NAT)" : ""}`, style: "quiet optional" },
      { text: session.state.replaceAll("_", " "), style: session.call ? "good" : "quiet" },
      { text: since(session.opened), style: "number optional" },
    ],
  },
};

/** The view and search that the cursors belong to. */
let listing = "";
/** The cursor of each page after the first, up to the one shown. @type {string[]} */
let cursors = [];
let next = "";
let requests = 0;
/** @type {View|undefined} */
let shown;

export async function refreshList() {
  const wanted = place();
  const name = Object.hasOwn(views, wanted.view) ? wanted.view : "calls";
  if (listing !== `${name} ${wanted.search}`) [listing, cursors] = [`${name} ${wanted.search}`, []];
  if (document.activeElement !== search) search.value = wanted.search;
  for (const button of byId("views").querySelectorAll("button")) button.ariaPressed = String(button.value === name);

  const view = views[name];
  const request = ++requests;
  const page = await get(view.route, { state: view.state, search: wanted.search, cursor: cursors.at(-1) ?? "", limit: String(pageSize) });
  if (request !== requests) return; // a later question has been asked
  next = page.next ?? "";
  showPage(view, page[view.route], wanted);
}

/** @param {View} view @param {(Call & Session)[]} items @param {import("./place.js").Place} wanted */
function showPage(view, items, wanted) {
  if (view !== shown) {
    shown = view;
    byId("columns").replaceChildren(...view.columns.map((column) => create("th", column)));
    byId("rows").replaceChildren();
  }
  showRows(byId("rows"), items.map((item) => ({ key: item.id, cells: view.cells(item) }))).forEach((row, index) => {
    const call = view.route === "calls" ? items[index].id : items[index].call;
    row.dataset.call = call ?? "";
    row.ariaCurrent = String(call === wanted.call);
    if (call) row.tabIndex = 0;
    else row.removeAttribute("tabindex");
  });
  byId("no-rows").hidden = items.length > 0;
  setText(byId("no-rows"), `No ${cursors.length > 0 ? "more " : ""}${view.noun}${wanted.search && ` match “${wanted.search}”`}.`);
  byId("pager").hidden = cursors.length === 0 && !next;
  byId("newer").toggleAttribute("disabled", cursors.length === 0);
  byId("older").toggleAttribute("disabled", !next);
  setText(byId("page"), `Page ${count(cursors.length + 1)}`);
}

/** @param {Event} event */
function openCall(event) {
  const call = /** @type {Element} */ (event.target).closest("tr")?.dataset.call;
  if (call) go({ call });
}

/** @param {() => void} refresh is called when another page is wanted */
export function watchList(refresh) {
  let typing = 0;
  search.addEventListener("input", () => {
    clearTimeout(typing);
    typing = setTimeout(() => go({ search: search.value.trim() }), 200);
  });
  for (const button of byId("views").querySelectorAll("button")) button.addEventListener("click", () => go({ view: button.value }));
  byId("rows").addEventListener("click", openCall);
  byId("rows").addEventListener("keydown", (event) => event.key === "Enter" && openCall(event));
  byId("older").addEventListener("click", () => {
    if (next && next !== cursors.at(-1)) cursors.push(next);
    refresh();
  });
  byId("newer").addEventListener("click", () => {
    cursors.pop();
    refresh();
  });
}
