// The results of a log query: volume, facets and lines. Scrolling to the end loads more, from the last cursor.

import { getLabels, getRows, isLine } from "../../api.js";
import { fill, h } from "../../dom.js";
import { duration, plural, whole } from "../../format.js";
import { selectorOf } from "../../logql/query.js";
import { exportMenu } from "../../logs/export.js";
import { facetPanel } from "../../logs/facets.js";
import { LogView, MAX_LINES } from "../../logs/log-view.js";
import { href, param, setParams } from "../../router.js";
import { stepFor } from "../../time.js";
import { button, icon } from "../../widgets/controls.js";
import { loading, messageOf, placeholder, spinner } from "../../widgets/states.js";
import { currentRange, describeRange, timeParams } from "../../widgets/time-picker.js";
import { volumePanel } from "./volume.js";

/** @import { Line } from "../../api.js" */
/** @import { Params } from "../../router.js" */
/** @import { Span } from "../../time.js" */
/** @import { Run } from "./page.js" */

const LIMITS = [1000, 10_000, MAX_LINES];

/** More lines are loaded when fewer pixels than this are left to scroll. */
const LOAD_AHEAD = 1500;

/** Lines that are still arriving are shown this often, in milliseconds. */
const SHOW_INTERVAL = 100;

const pageLines = () => LIMITS.find((limit) => String(limit) === param("limit")) ?? LIMITS[0];
const isOldestFirst = () => param("order") === "oldest";

export class LogResults {
  #status = h("span", { class: "status", role: "status" });
  #order = button("", {
    class: "quiet",
    title: "Reverse the order",
    onclick: () => setParams({ order: isOldestFirst() ? "" : "oldest" }),
  });
  #limit = h(
    "select",
    {
      class: "button quiet",
      "aria-label": "Lines to load at a time",
      onchange: () => setParams({ limit: this.#limit.value }),
    },
    LIMITS.map((limit) => h("option", { value: limit }, `${whole(limit)} at a time`)),
  );
  /** @type {Run | undefined} */
  #run;
  /** @type {Params} */
  #params = {};
  /** Whether nothing is loading, and more may be. */
  #mayLoad = false;
  #elapsed = 0;
  #volume;
  #facets;

  /**
   * @param {(span: Span) => void} onZoom
   * @param {AbortSignal} signal
   */
  constructor(onZoom, signal) {
    const exports = exportMenu(() => this.view.lines, { params: () => this.#params, signal });
    const view = (this.view = new LogView(
      this.#status,
      [this.#order, this.#limit, exports],
      async (line) => line.cursor,
    ));
    view.onOpen = (line, context) =>
      signal.aborted || setParams({ line: line?.cursor, context: context ? "on" : "" }, { replace: true });
    view.list.onScroll = () => view.list.remaining < LOAD_AHEAD && this.#loadMore();
    this.#volume = volumePanel(onZoom, view.actions.filter);
    this.#facets = facetPanel(view, () =>
      duration(stepFor(this.#run?.span ?? { start: 0, end: 0 }, 100)).replace(" ", ""),
    );
    this.element = h(
      "div",
      { class: "log-results" },
      this.#facets.element,
      h("div", { class: "stack" }, this.#volume.element, view.element),
    );
  }

  /** Follows the URL, in all that needs no new run. */
  update() {
    const look = this.view.look;
    fill(this.#order, icon("sort"), isOldestFirst() ? "Oldest first" : "Newest first");
    this.#limit.value = String(pageLines());
    this.view.update();
    if (look === this.view.look) return;
    this.#volume.update();
    this.#facets.update();
  }

  /** @param {Run} run */
  async run(run) {
    const { query, span, partial, signal } = (this.#run = run);
    this.#params = { query, ...timeParams(span), direction: isOldestFirst() ? "forward" : "backward", partial };
    this.#elapsed = 0;
    this.view.clear(loading("Searching…"));
    this.#facets.update();
    // If this fails so does the query, with the better message.
    const labels = getLabels({ query: selectorOf(query), ...timeParams(span), partial }, signal).catch(() => []);
    labels.then((names) => signal.aborted || (this.view.streamLabels = new Set(names)));
    const loaded = this.#load(run);
    this.#volume.run(run);
    const [names] = await Promise.all([labels, loaded]);
    signal.throwIfAborted();
    if (this.view.lines.length === 0) this.view.clear(nothingFound(query, names.length > 0));
    this.#facets.update();
    this.#reopen();
  }

  /** Opens the line that the URL names. */
  #reopen() {
    const cursor = param("line");
    const index = this.view.lines.findIndex((line) => line.cursor === cursor);
    if (index < 0) return;
    this.view.open(this.view.lines[index]);
    this.view.list.reveal(index);
    if (param("context")) this.view.showContext();
  }

  async #loadMore() {
    const run = this.#run;
    if (!run || !this.#mayLoad) return;
    try {
      await this.#load(run);
      this.#facets.update();
    } catch (error) {
      if (run.signal.aborted) return;
      run.warn(`More lines could not be loaded: ${messageOf(error)}`);
      this.#report("more");
    }
  }

  /** @param {Run} run */
  async #load({ signal, warn }) {
    const [{ view }, began, stopped] = [this, performance.now(), new AbortController()];
    const goal = Math.min(view.lines.length + pageLines(), MAX_LINES);
    const params = { ...this.#params, cursor: view.lines.at(-1)?.cursor, limit: String(goal - view.lines.length) };
    const stop = button("Stop", { icon: "stop", class: "quiet", onclick: () => stopped.abort() });
    /** @type {Line[][]} */
    const arrived = [];
    let shownAt = 0;
    this.#mayLoad = false;
    fill(this.#status, spinner(), "Searching", stop);
    try {
      for await (const rows of getRows("api/v1/query", params, AbortSignal.any([signal, stopped.signal]))) {
        for (const { notice } of rows) if (notice) warn(notice);
        arrived.push(rows.filter(isLine));
        if (performance.now() - shownAt < SHOW_INTERVAL) continue;
        view.append(arrived.splice(0).flat());
        shownAt = performance.now();
      }
    } catch (error) {
      if (!stopped.signal.aborted || view.lines.length === 0)
        throw stopped.signal.aborted ? new Error("You stopped the search.") : error;
    }
    signal.throwIfAborted();
    view.append(arrived.flat());
    this.#elapsed += performance.now() - began;
    this.#report(
      view.lines.length === MAX_LINES ? "full" : view.lines.length === goal || stopped.signal.aborted ? "more" : "all",
    );
  }

  /** @param {"all" | "more" | "full"} state */
  #report(state) {
    const count = plural(this.view.lines.length, "line");
    const part = `${isOldestFirst() ? "Oldest" : "Newest"} ${count}`;
    this.#mayLoad = state === "more";
    fill(
      this.#status,
      h("strong", {}, state === "all" ? count : part),
      h(
        "span",
        { class: "muted" },
        `in ${duration(this.#elapsed)}`,
        state === "full" && " · zoom in or export for more",
      ),
      state === "more" && button("Load more", { class: "quiet link", onclick: () => this.#loadMore() }),
    );
  }
}

/**
 * @param {string} query
 * @param {boolean} hasStreams
 */
function nothingFound(query, hasStreams) {
  const range = describeRange(currentRange()).toLowerCase();
  const reason = hasStreams
    ? `The selector matches streams in this range (${range}), but none of their lines passes.`
    : `No stream has these labels in this range (${range}).`;
  const links = [
    h("a", { class: "button", href: href("search", { q: query, from: "now-30d" }) }, "Search the last 30 days"),
    h("a", { class: "button", href: href("search", currentRange()) }, "See which labels there are"),
  ];
  return placeholder("search", "No lines match", h("p", {}, reason), h("div", { class: "bar" }, links));
}
