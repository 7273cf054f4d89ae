// What several pages have in common.

import { h, refresh } from "./dom.js";
import * as format from "./format.js";

/** @typedef {import("./dom.js").Child} Child */
/** @typedef {import("./api.js").Push} Push */
/** @typedef {{title: string, load: () => Promise<void>, draw: () => Child[]}} Page */

/** @type {Record<string, string>} */
const TONES = {
  delivered: "good",
  confirmed: "good",
  up: "good",
  active: "good",
  repaired: "info",
  unicast: "info",
  pending: "info",
  scheduled: "info",
  timeout: "warn",
  missing: "warn",
  expired: "warn",
  undeliverable: "bad",
  aborted: "bad",
  down: "bad",
};

/** @param {string} state @param {string} [words] */
export const badge = (state, words = state) => h(`span.badge.${TONES[state] ?? ""}`, {}, words);

/** @param {unknown} error */
export const words = (error) => {
  const text = (error instanceof Error ? error.message : String(error)).replace(/`([^`]*)`/g, "“$1”");
  return text.charAt(0).toUpperCase() + text.slice(1);
};

/** @param {string} text @param {boolean} [isBad] */
export function toast(text, isBad = false) {
  const note = h(`div.toast.${isBad ? "bad" : ""}`, {}, text);
  document.getElementById("toasts")?.append(note);
  setTimeout(() => note.remove(), isBad ? 10_000 : 3500);
}

/** The buttons that are at work, by their words. */
const busy = new Set();

/**
 * A button whose failure is told, and which cannot be pressed twice at once.
 * @param {string} kind @param {string} label @param {() => Promise<unknown>} work
 */
export function action(kind, label, work) {
  const onclick = async () => {
    if (busy.has(label)) return;
    busy.add(label);
    await work().catch((error) => toast(words(error), true));
    busy.delete(label);
    refresh();
  };
  return h(`button.${kind}`, { type: "button", onclick, "data-key": kind }, label);
}

/** @param {string} label @param {string} text */
export function copyable(label, text) {
  const onclick = async (/** @type {Event} */ event) => {
    const code = event.target instanceof Element ? event.target.previousElementSibling : null;
    if (code) getSelection()?.selectAllChildren(code);
    // Plain HTTP has no clipboard but the old one.
    const isCopied =
      (await navigator.clipboard?.writeText(text).then(
        () => true,
        () => false,
      )) || document.execCommand("copy");
    toast(isCopied ? "Copied" : "It is selected; press Ctrl-C to copy it");
  };
  return h(
    "div.copyable",
    {},
    h("span.label", {}, label),
    h("code", { title: text }, text),
    h("button.small", { type: "button", onclick, "aria-label": `Copy: ${label}` }, "Copy"),
  );
}

/** @param {string} title @param {Child} lead @param {Child[]} tools */
export const heading = (title, lead, ...tools) =>
  h(
    "header.heading",
    {},
    h("div", {}, h("h1", { tabindex: -1 }, title), h("p.lead", {}, lead)),
    h("div.tools", {}, ...tools),
  );

/** @param {string} title @param {Child[]} advice */
export const empty = (title, ...advice) =>
  h("div.empty", { "data-key": "empty" }, h("h2", {}, title), h("p", {}, ...advice));

/** On a phone each row becomes a card. @param {string[]} columns @param {[string, ...Child[]][]} rows Each starts with its key. */
export function table(columns, rows) {
  const row = (/** @type {[string, ...Child[]]} */ [key, ...cells]) =>
    h(
      "tr",
      { "data-key": key },
      cells.map((cell, index) => h("td", { "data-label": columns[index] }, cell)),
    );
  return h(
    "table",
    {},
    h(
      "thead",
      {},
      h(
        "tr",
        {},
        columns.map((name) => h("th", { scope: "col" }, name)),
      ),
    ),
    h("tbody", {}, rows.map(row)),
  );
}

/** The pages of a list that the API gives by a cursor. */
export class Pager {
  /** @type {string[]} */
  trail = [];
  /** @type {string | null} */
  next = null;

  get cursor() {
    return encodeURIComponent(this.trail.at(-1) ?? "");
  }

  draw() {
    const button = (
      /** @type {string} */ label,
      /** @type {boolean} */ isOn,
      /** @type {() => unknown} */ move,
    ) =>
      h(
        "button.small",
        { type: "button", "aria-disabled": String(!isOn), onclick: () => isOn && [move(), refresh()] },
        label,
      );
    const forward = () => this.next && this.trail.at(-1) !== this.next && this.trail.push(this.next);
    return (
      (this.next || this.trail.length > 0) &&
      h(
        "div.pager",
        { "data-key": "pager" },
        button("Previous", this.trail.length > 0, () => this.trail.pop()),
        `Page ${this.trail.length + 1}`,
        button("Next", this.next !== null, forward),
      )
    );
  }
}

/** @param {Push} push */
export const pushLink = (push) => h("a.name", { href: `#/pushes/${push.push_id}` }, push.name);

/** @param {Push} push */
export const target = (push) =>
  push.channel || decodeURIComponent(push.address ?? "").replace(/^WAPPUSH=|\/TYPE=.*$/g, "");

/** Its state, with how far it is while it is on the air. @param {Push} push */
export function standing(push) {
  if (push.state !== "pending") return badge(push.state);
  if (push.sent_at) return badge("pending", "awaiting reports");
  return badge("pending", push.progress ? `on air ${Math.floor(push.progress * 100)}%` : "waiting");
}

/** @param {Push} push */
export function reached({ reports }) {
  return reports?.members
    ? `${format.count(reports.confirmed + (reports.sent ?? 0))} of ${format.count(reports.members)}`
    : "–";
}
