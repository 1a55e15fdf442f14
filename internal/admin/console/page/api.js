// The edge's /v1 API, as docs/api.md describes it.

/**
 * @typedef {{uri: string, domain: string, address?: string, health: "up"|"down"|"unknown", since?: string}} Controller
 * @typedef {{
 *   node: string, version?: string, state: "serving"|"draining"|"drained"|"standby", ready: boolean, reason?: string, started?: string,
 *   sessions: {total: number, in_use: number}, calls: {total: number, setup: number, talking: number},
 *   packets: {kernel: number, user: number}, drops: Record<string, number>,
 *   fastpath: {interface: string, mode: string, reason: string}[], controllers: Controller[],
 * }} Status
 * @typedef {{time: string, kernel_rate: number, user_rate: number, drop_rates: Record<string, number>}} Sample
 * @typedef {{
 *   id: string, user: string, name?: string, state: string, call?: string, opened: string,
 *   transport: string, address: string, behind_nat: boolean,
 * }} Session
 * @typedef {{packets: number, bursts: number, talk_time: number}} Traffic
 * @typedef {{
 *   id: string, user: string, state: "setup"|"connected"|"ended", direction: "outgoing"|"incoming", type: string,
 *   peer?: string, group?: string, recipients?: string[], controller?: string,
 *   started: string, duration: number, cause?: string, status?: number,
 *   talker?: {uri?: string, name?: string, self: boolean}, to_core: Traffic, to_access: Traffic,
 * }} Call
 * @typedef {"access"|"edge"|"core"} Party
 * @typedef {{time: string, kind: "sip"|"floor"|"note", from: Party, to: Party, label: string}} Message
 * @typedef {Call & {events: Message[], omitted: number}} Ladder
 */

const patience = 5000;
let token = storage()?.getItem("token") ?? "";
let clockOffset = 0;

/** The edge answered, but not with 200. */
export class Refusal extends Error {
  /** @param {number} status @param {string} reason */
  constructor(status, reason) {
    super(reason);
    this.status = status;
  }
}

/** A browser that blocks cookies blocks this too; the token then lasts until the page is left. */
function storage() {
  try {
    return sessionStorage;
  } catch {
    return undefined;
  }
}

export const hasToken = () => token !== "";

/** @param {string} text */
export function setToken(text) {
  token = text.trim();
  storage()?.setItem("token", token);
}

/** The time by the edge's clock, which the browser's may differ from. */
export const now = () => Date.now() + clockOffset;

/**
 * @param {string} route
 * @param {Record<string, string>} [parameters] Empty ones are left out.
 */
export async function get(route, parameters = {}) {
  const query = new URLSearchParams(Object.entries(parameters).filter(([, value]) => value));
  // A header holds bytes, so the token goes as UTF-8, as it is in its file.
  const bytes = String.fromCharCode(...new TextEncoder().encode(token));
  const response = await fetch(`v1/${route}?${query}`, {
    headers: token ? { Authorization: `Bearer ${bytes}` } : {},
    signal: AbortSignal.timeout(patience),
    cache: "no-store",
  });
  const offset = Date.parse(response.headers.get("Date") ?? "") + 500 - Date.now(); // Date is cut to the second
  if (Math.abs(offset - clockOffset) > 2000) clockOffset = offset;
  if (response.ok) return response.json();
  const body = await response.json().catch(() => ({}));
  throw new Refusal(response.status, body.error ?? `HTTP ${response.status}`);
}
