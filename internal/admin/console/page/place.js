// What the operator is looking at. It is kept in the address, so that a link can share it.

/** @typedef {{view: string, search: string, call: string}} Place */

/** @returns {Place} */
export function place() {
  const kept = new URLSearchParams(location.hash.slice(1));
  return { view: kept.get("view") ?? "", search: kept.get("search") ?? "", call: kept.get("call") ?? "" };
}

/** Fires hashchange, which refreshes the page. @param {Partial<Place>} change */
export function go(change) {
  location.replace(`#${new URLSearchParams(Object.entries({ ...place(), ...change }).filter(([, value]) => value))}`);
}
