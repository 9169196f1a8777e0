// Search before there is a query: the labels to start from and the recent queries, or how to send a first line.

import { ROOT, getLabels } from "../../api.js";
import { h } from "../../dom.js";
import { whole } from "../../format.js";
import { selectorFor } from "../../logql/query.js";
import { tokenize } from "../../logql/tokens.js";
import { href, param } from "../../router.js";
import { pause } from "../../tasks.js";
import { card } from "../../widgets/report.js";
import { firstLineCommand, loading, placeholder } from "../../widgets/states.js";
import { currentRange, describeRange, timeParams } from "../../widgets/time-picker.js";

/** @import { Run } from "./page.js" */

const [MAX_LABELS, MAX_VALUES, MAX_RECENT] = [24, 20, 8];

/** How often an empty page looks whether lines have come. */
const EMPTY_INTERVAL = 2000;

/** The labels that people most often start from. */
const LEADING = ["service_name", "namespace", "app", "job", "container"];

const recentKey = () => `logboom queries ${ROOT.pathname} ${param("tenant")}`;

/** @returns {string[]} */
const recent = () => JSON.parse(localStorage.getItem(recentKey()) ?? "[]");

/** @param {string} query */
export function remember(query) {
  localStorage.setItem(recentKey(), JSON.stringify([...new Set([query, ...recent()])].slice(0, MAX_RECENT)));
}

/** @param {string} q */
const searchFor = (q) => href("search", { q, from: param("from"), to: param("to") });

/**
 * @param {Run} run
 * @param {(element: HTMLElement) => void} show
 */
export async function startView({ span, partial, signal }, show) {
  const times = { ...timeParams(span), partial };
  show(h("div", { class: "card grow" }, loading("Looking for labels…")));
  let names = await getLabels(times, signal);
  if (names.length === 0) show(h("div", { class: "card grow" }, welcome()));
  while (names.length === 0) {
    await pause(EMPTY_INTERVAL, signal);
    names = await getLabels(times, signal);
  }
  const first = [...new Set([...LEADING.filter((name) => names.includes(name)), ...names])].slice(0, MAX_LABELS);
  const values = await Promise.all(first.map((name) => getLabels({ name, ...times }, signal)));
  const hint =
    names.length > MAX_LABELS
      ? `The box above completes all ${whole(names.length)} labels`
      : "Pick one to see its lines";
  const labels = card(
    "Labels",
    hint,
    h(
      "dl",
      { class: "facts" },
      first.map((name, index) => labelRow(name, values[index])),
    ),
  );
  const any = `{${first[0]}=~".+"}`;
  const examples = [
    `${any} |~ "(?i)timeout|refused"`,
    `${any} | detected_level="error"`,
    `sum by (${first[0]}) (rate(${any} [1m]))`,
  ];
  const queries = h(
    "div",
    { class: "stack" },
    recent().length > 0 && queryCard("Recent queries", recent()),
    queryCard("Examples", examples),
  );
  show(h("div", { class: "start" }, labels, queries));
}

/**
 * @param {string} name
 * @param {string[]} values
 */
function labelRow(name, values) {
  const links = values
    .slice(0, MAX_VALUES)
    .map((value) => h("a", { class: "chip", href: searchFor(selectorFor([[name, value]])) }, value));
  const all = values.length > 1 && h("a", { href: searchFor(`{${name}=~".+"}`) }, `all ${whole(values.length)}`);
  return [h("dt", { class: "mono" }, name), h("dd", { class: "chips" }, links, all)];
}

/**
 * @param {string} title
 * @param {string[]} queries
 */
function queryCard(title, queries) {
  const coloured = (/** @type {string} */ query) =>
    tokenize(query).map(({ kind, text }) => h("span", { class: `token-${kind}` }, text));
  return card(
    title,
    "",
    h(
      "div",
      { class: "queries" },
      queries.map((query) => h("a", { href: searchFor(query) }, coloured(query))),
    ),
  );
}

function welcome() {
  const wider = h("a", { href: href("search", { from: "now-1y" }) }, "look at the last year");
  return placeholder(
    "empty",
    "No logs here yet",
    h(
      "p",
      {},
      `Nothing is stored for this range (${describeRange(currentRange()).toLowerCase()}). Send a first line, or `,
      wider,
      ".",
    ),
    firstLineCommand(),
    h(
      "p",
      {},
      "Shippers for Loki send to ",
      h("code", {}, `${ROOT}loki/api/v1/push`),
      ", and OpenTelemetry to ",
      h("code", {}, `${ROOT}otlp`),
      ".",
    ),
  );
}
