// The only way for text to reach the page. Nothing is ever parsed as markup.

/** @typedef {{text: string, style?: string, hint?: string}} Cell */
/** @typedef {{key: string, cells: Cell[]}} Row */

/** Control characters, and those that would turn the text around them. */
const unprintable = /[\p{Cc}\p{Bidi_Control}\u2028\u2029]/gu;

/** @param {string} text */
const printable = (text) => text.replace(unprintable, "\ufffd");

/** @param {string} id */
export const byId = (id) => /** @type {HTMLElement} */ (document.getElementById(id));

/**
 * Leaves an unchanged text alone, so that a selection in it lasts.
 * @param {Element} element @param {string} text
 */
export function setText(element, text) {
  const shown = printable(text);
  if (element.textContent !== shown) element.textContent = shown;
}

/** @param {HTMLElement} element @param {Cell} cell */
export function fill(element, { text, style = "", hint = text }) {
  setText(element, text);
  element.className = style;
  element.title = printable(hint);
  return element;
}

/** @param {string} tag @param {Cell} cell */
export const create = (tag, cell) => fill(document.createElement(tag), cell);

/**
 * Updates rows in place, so that focus and a click under way survive a refresh.
 * @param {HTMLElement} body @param {Row[]} rows
 * @returns {HTMLTableRowElement[]} in the order of rows
 */
export function showRows(body, rows) {
  const keys = new Set(rows.map((row) => row.key));
  const standing = new Map();
  for (const element of body.querySelectorAll("tr")) {
    if (keys.has(element.dataset.key ?? "")) standing.set(element.dataset.key, element);
    else element.remove();
  }
  return rows.map(({ key, cells }, index) => {
    const element = standing.get(key) ?? document.createElement("tr");
    element.dataset.key = key;
    cells.forEach((cell, column) => fill(element.cells[column] ?? element.insertCell(), cell));
    if (body.children[index] !== element) body.insertBefore(element, body.children[index] ?? null);
    return element;
  });
}
