// What a page shows in place of its content: while it loads, when it has none, and when it fails.

import { ApiError, ROOT, token } from "../api.js";
import { h } from "../dom.js";
import { param } from "../router.js";
import { openAccess } from "./access.js";
import { button, copy, icon, iconButton } from "./controls.js";

/** @import { Child } from "../dom.js" */
/** @import { Icon } from "./controls.js" */

/**
 * @param {Icon} symbol
 * @param {string} title
 * @param {...Child} children
 */
export function placeholder(symbol, title, ...children) {
  return h("div", { class: "placeholder", "data-symbol": symbol }, icon(symbol), h("h2", {}, title), ...children);
}

export const spinner = () => h("span", { class: "spinner" });

/** @param {string} text */
export const loading = (text) =>
  h("div", { class: "placeholder loading", role: "status" }, spinner(), h("p", {}, text));

/** @param {unknown} error */
export const messageOf = (error) => (error instanceof Error ? error.message : String(error));

/** @type {Record<number, string>} */
const TITLES = {
  0: "The node does not answer",
  400: "The node refused this request",
  401: "This cluster needs a token",
  403: "You may not see this",
  429: "A limit is reached for now",
  503: "The cluster cannot answer this now",
  504: "That took too long",
};

/**
 * An error, and what the reader can do about it.
 * @param {unknown} error
 * @param {...Child} remedies
 */
export function failure(error, ...remedies) {
  const status = error instanceof ApiError ? error.status : -1;
  const denied = status === 401 || status === 403;
  const title = status === 401 && token.get() ? "That token is not valid" : (TITLES[status] ?? "That did not work");
  const actions = denied ? [button("Enter a token", { class: "primary", onclick: openAccess })] : remedies;
  const hint = status === 0 && " If you came through kubectl port-forward, see whether it still runs.";
  const message = h("p", { role: "alert" }, messageOf(error), hint);
  return placeholder(denied ? "lock" : "alert", title, message, h("div", { class: "bar" }, ...actions));
}

/**
 * A line above the content that it qualifies.
 * @param {"warn" | "bad"} tone
 * @param {...Child} children
 */
export function banner(tone, ...children) {
  return h("div", { class: `banner ${tone}`, role: "status" }, icon("alert"), h("span", {}, ...children));
}

/** @param {string} text */
export function snippet(text) {
  return h("div", { class: "snippet" }, h("pre", {}, text), iconButton("copy", "Copy", { onclick: () => copy(text) }));
}

/**
 * One word to a shell, whatever it holds.
 * @param {string} text
 */
const shellWord = (text) => `'${text.replaceAll("'", `'\\''`)}'`;

/** A command that stores a line as this reader. */
export function firstLineCommand() {
  const parts = [
    "echo 'hello, boom' | curl --data-binary @-",
    param("tenant") && `-H ${shellWord(`X-Scope-OrgID: ${param("tenant")}`)}`,
    token.get() && '-H "Authorization: Bearer $LOGBOOM_TOKEN"',
    shellWord(`${ROOT}api/v1/push?label=job=demo`),
  ];
  return snippet(parts.filter(Boolean).join(" \\\n  "));
}
