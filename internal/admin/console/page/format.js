// Numbers, times and names as people read them.
import { now } from "./api.js";

export const count = new Intl.NumberFormat("en", { maximumFractionDigits: 0 }).format;
export const compact = new Intl.NumberFormat("en", { notation: "compact", maximumSignificantDigits: 3 }).format;
export const clock = new Intl.DateTimeFormat("en", { timeStyle: "medium", hourCycle: "h23" }).format;

/** Rounds down, so that 100% means every packet. @param {number} share */
export const percent = (share) => `${Math.floor(share * 1000) / 10}%`;

/** @param {number} number @param {string} noun */
export const plural = (number, noun) => `${count(number)} ${noun}${number === 1 ? "" : "s"}`;

/** @param {number} seconds */
export function duration(seconds) {
  const whole = Math.max(0, Math.floor(seconds));
  const minutes = Math.floor(whole / 60);
  const hours = Math.floor(minutes / 60);
  if (hours >= 24) return `${Math.floor(hours / 24)}d ${hours % 24}h`;
  if (hours > 0) return `${hours}h ${minutes % 60}m`;
  return minutes > 0 ? `${minutes}m ${whole % 60}s` : `${whole}s`;
}

/** @param {string} time */
export const since = (time) => duration((now() - Date.parse(time)) / 1000);

/** @param {string} uri */
export const address = (uri) => uri.replace(/^sip:/, "");

/** Whom a call is with. @param {import("./api.js").Call} call */
export const farEnd = (call) => (call.recipients?.length && !call.group ? call.recipients : [call.group ?? call.peer ?? ""]).map(address).join(", ");

/** @param {import("./api.js").Call} call */
export const outcome = (call) => [call.status, call.cause ?? "ended"].filter(Boolean).join(" ");
