// Search. The URL says what to show: every control changes it, and the page follows.

import { fill, h } from "../../dom.js";
import { isMetric } from "../../logql/query.js";
import { param, setParams } from "../../router.js";
import { latest } from "../../tasks.js";
import { resolve, toRange } from "../../time.js";
import { button } from "../../widgets/controls.js";
import { Editor } from "../../widgets/editor.js";
import { banner, failure, placeholder } from "../../widgets/states.js";
import { currentRange, isUtc, timeParams, timePicker } from "../../widgets/time-picker.js";
import { LogResults } from "./log-results.js";
import { metricResults } from "./metric-results.js";
import { remember, startView } from "./start.js";

/** @import { Params } from "../../router.js" */
/** @import { Span } from "../../time.js" */

/**
 * One run of a query.
 * @typedef {object} Run
 * @property {string} query
 * @property {Span} span
 * @property {string} partial The parameter of that name.
 * @property {AbortSignal} signal
 * @property {(text: string) => void} warn
 */

/** A change of these runs the query again. Other parameters only change how its results look. */
const QUESTION = ["q", "from", "to", "order", "limit", "partial"];

/** @param {AbortSignal} pageSignal */
export function searchPage(pageSignal) {
  const zoom = (/** @type {Span} */ span) => ask(toRange(span));
  const [logs, metrics] = [new LogResults(zoom, pageSignal), metricResults(zoom)];
  const editor = new Editor({
    onRun: () => ask({}),
    times: () => timeParams(resolve(currentRange(), isUtc())),
    fields: () => logs.view.fieldValues(),
    signal: pageSignal,
  });
  const picker = timePicker((changes) => ("tz" in changes ? setParams(changes) : ask(changes)));
  const [warnings, body] = [h("div", { class: "warnings" }), h("div", { class: "results" })];
  const next = latest(pageSignal);
  let answered = "";

  /**
   * Runs what is in the box, also if it ran before.
   * @param {Params} changes
   */
  function ask(changes) {
    answered = "";
    setParams({ q: editor.value.trim(), line: "", context: "", ...changes });
  }

  /** @param {HTMLElement} element */
  function show(element) {
    if (body.firstChild !== element) fill(body, element);
  }

  async function run() {
    const [query, signal, warned] = [(editor.value = param("q")), next(), new Set()];
    const warn = (/** @type {string} */ text) =>
      fill(
        warnings,
        [...warned.add(text)].map((it) => banner("warn", it)),
      );
    fill(warnings);
    try {
      const asked = { query, span: resolve(currentRange(), isUtc()), partial: param("partial"), signal, warn };
      if (!query) return await startView(asked, show);
      const results = isMetric(query) ? metrics : logs;
      show(results.element);
      await results.run(asked);
      remember(query);
    } catch (error) {
      if (signal.aborted) return;
      next();
      show(h("div", { class: "card grow" }, explain(error)));
    }
  }

  /** @param {unknown} error */
  function explain(error) {
    if (editor.blame(error)) return placeholder("alert", "The query has a mistake", h("p", {}, "It is marked above."));
    const lacksNodes = error instanceof Error && "status" in error && error.status === 503 && !param("partial");
    return failure(
      error,
      button("Try again", { onclick: () => ask({}) }),
      lacksNodes && button("Show what the other nodes hold", { onclick: () => ask({ partial: "true" }) }),
    );
  }

  function update() {
    const question = JSON.stringify(QUESTION.map(param));
    picker.update();
    if (question !== answered) run();
    answered = question;
    logs.update();
    metrics.update();
  }

  const search = button("Search", { icon: "search", class: "primary", onclick: () => ask({}) });
  const bar = h("div", { class: "query-bar" }, editor.element, picker.element, search);
  return {
    element: h("div", { class: "workspace" }, h("h1", { class: "unseen" }, "Search"), bar, warnings, body),
    update,
  };
}
