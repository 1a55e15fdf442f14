// Polls the edge, and says what condition it is in.
import { get, hasToken, Refusal, setToken } from "./api.js";
import { byId, fill } from "./dom.js";
import { clock, plural } from "./format.js";
import { refreshLadder } from "./ladder.js";
import { refreshList, watchList } from "./list.js";
import { showOverview } from "./overview.js";
import { refreshTraffic } from "./traffic.js";

const interval = 1000;
const main = /** @type {HTMLElement} */ (document.querySelector("main"));
const tokenField = /** @type {HTMLInputElement} */ (byId("token"));
let lastHeard = 0;

/** @param {string} state @param {"good"|"warn"|"bad"} style */
function announce(state, style, notice = "") {
  fill(byId("state"), { text: state, style: `badge dot ${style}` });
  fill(byId("notice"), { text: notice, style: `notice ${style}`, hint: "" }).hidden = !notice;
  document.title = `${byId("node").textContent || "pocedge"}: ${state}`;
}

/** @param {import("./api.js").Status} status */
function announceStatus({ state, ready, reason, sessions, calls }) {
  if (state === "standby") announce(state, "warn", `This node is a standby and serves no calls${reason ? `: ${reason}` : ""}.`);
  else if (state === "draining") announce(state, "warn", `The edge is draining and refuses new work. Left: ${plural(calls.total, "call")}, ${plural(sessions.total, "session")}.`);
  else if (state === "drained") announce(state, "warn", "The edge is drained: it refuses new work, and no call or session is left.");
  else if (!ready) announce("not ready", "bad", `The edge refuses new work: ${reason}.`);
  else announce(state, "good");
}

/** @param {Error} error */
function announceFailure(error) {
  if (error instanceof Refusal && error.status === 401) {
    announce("locked", "warn");
    main.hidden = true;
    byId("login").hidden = false;
    byId("refused").hidden = !hasToken();
    tokenField.select();
    return;
  }
  const age = lastHeard ? ` What is shown is from ${clock(lastHeard)}.` : "";
  main.classList.add("stale");
  if (error instanceof Refusal) announce("not answering", "bad", `The edge answers with an error: ${error.message}.${age}`);
  else announce("unreachable", "bad", `The edge cannot be reached; trying again.${age}`);
}

async function refreshAll() {
  /** @type {import("./api.js").Status} */
  const status = await get("status");
  main.hidden = status.state === "standby";
  const [latest] = main.hidden ? [] : await Promise.all([refreshTraffic(), refreshList(), refreshLadder()]);
  showOverview(status, latest);
  announceStatus(status);
  main.classList.remove("stale");
  lastHeard = Date.now();
}

/** Costly rounds, such as a search of many sessions, come less often, and none from a tab that nobody sees. */
async function poll() {
  const start = performance.now();
  if (!document.hidden && byId("login").hidden) await refreshAll().catch(announceFailure);
  setTimeout(poll, Math.min(Math.max(20 * (performance.now() - start), interval), 5 * interval));
}

const refreshChoice = () => void Promise.all([refreshList(), refreshLadder()]).catch(announceFailure);

byId("login").addEventListener("submit", (event) => {
  event.preventDefault();
  setToken(tokenField.value);
  tokenField.value = "";
  byId("login").hidden = true;
});
addEventListener("hashchange", refreshChoice);
watchList(refreshChoice);
poll();
