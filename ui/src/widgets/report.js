// The parts of the pages that report on the cluster, and the loop that keeps them fresh.

import { ApiError } from "../api.js";
import { h, patch } from "../dom.js";
import { percent } from "../format.js";
import { latest, pause } from "../tasks.js";
import { banner, failure, loading, messageOf } from "./states.js";

/** @import { Child } from "../dom.js" */
/** @typedef {"good" | "warn" | "bad" | "plain"} Tone */

/**
 * A page that loads its data every `interval`, and at every change of the URL. When that fails for a passing reason,
 * the last data stays on show under a warning.
 * @template Data
 * @param {AbortSignal} pageSignal
 * @param {{ interval: number, load: (signal: AbortSignal) => Promise<Data>, render: (data: Data) => Child[] }} report
 */
export function reportPage(pageSignal, { interval, load, render }) {
  const [warning, content] = [h("div"), h("div", { class: "report" }, loading("Asking the cluster…"))];
  const next = latest(pageSignal);
  /** @type {Data | undefined} */
  let shown;

  async function update() {
    const signal = next();
    if (shown) patch(content, ...render(shown));
    for (; !signal.aborted; await pause(interval, signal)) {
      if (document.hidden && shown) continue;
      try {
        shown = await load(signal);
        patch(warning);
        patch(content, ...render(shown));
      } catch (error) {
        if (signal.aborted) return;
        if (!(error instanceof ApiError && error.mayPass)) shown = undefined;
        patch(warning, shown && banner("bad", `This page is out of date, and keeps trying. ${messageOf(error)}`));
        if (!shown) patch(content, failure(error));
      }
    }
  }

  return { element: h("div", { class: "scroller" }, warning, content), update };
}

/**
 * @param {string} title
 * @param {...Child} children
 */
export const heading = (title, ...children) => h("div", { class: "bar heading" }, h("h1", {}, title), ...children);

/**
 * @param {string} title
 * @param {Child} aside
 * @param {...Child} children
 */
export function card(title, aside, ...children) {
  const head = h(
    "div",
    { class: "bar" },
    h("h2", {}, title),
    h("span", { class: "grow" }),
    h("span", { class: "muted" }, aside),
  );
  return h("section", { class: "card", "aria-label": title }, head, ...children);
}

/** @param {[label: string, value: Child, note: Child, tone?: Tone][]} figures */
export function tiles(figures) {
  const tile = (/** @type {(typeof figures)[0]} */ [label, value, note, tone = "plain"]) =>
    h(
      "div",
      { class: "card tile" },
      h("span", { class: "muted" }, label),
      h("strong", { class: tone }, value),
      h("span", { class: "muted" }, note),
    );
  return h("div", { class: "tiles" }, figures.map(tile));
}

/**
 * @template Item
 * @param {Item[]} items
 * @param {[title: string, cell: (item: Item) => Child, style?: "number" | "wide"][]} columns
 * @param {string} [whenEmpty]
 */
export function table(items, columns, whenEmpty) {
  if (items.length === 0) return h("p", { class: "card-text muted" }, whenEmpty);
  const head = h(
    "tr",
    {},
    columns.map(([title, , style]) => h("th", { class: style }, title)),
  );
  const rows = items.map((item) =>
    h(
      "tr",
      {},
      columns.map(([, cell, style]) => h("td", { class: style }, cell(item))),
    ),
  );
  return h("div", { class: "table", tabindex: 0 }, h("table", {}, h("thead", {}, head), h("tbody", {}, rows)));
}

/** @param {[name: string, value: Child][]} pairs */
export const facts = (pairs) =>
  h(
    "dl",
    { class: "facts" },
    pairs.map(([name, value]) => [h("dt", {}, name), h("dd", {}, value)]),
  );

/**
 * @param {Tone} tone
 * @param {string} text
 */
export const badge = (tone, text) => h("span", { class: `badge ${tone}` }, text);

/**
 * A bar that is `share` full. Without a tone, it warns as it nears its end.
 * @param {number} share
 * @param {Child} text
 * @param {Tone} [tone]
 */
export function meter(share, text, tone = share >= 0.95 ? "bad" : share >= 0.8 ? "warn" : "plain") {
  const level = h("span", { css: { width: `${Math.min(share, 1) * 100}%` } });
  return h("span", { class: "meter" }, h("span", { class: `track ${tone}`, title: percent(share) }, level), text);
}

/** @param {Record<string, string>} labels */
export function chips(labels) {
  const chip = (/** @type {[string, string]} */ [name, value]) =>
    h("span", { class: "chip" }, h("span", { class: "muted" }, `${name}=`), value);
  return h("span", { class: "chips" }, Object.entries(labels).map(chip));
}

/** @param {string[]} missing */
export const partialWarning = (missing) =>
  missing.length > 0 && banner("warn", `This page may be incomplete. No answer from ${missing.join("; ")}.`);
