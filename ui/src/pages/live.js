// Live. A pause closes the stream and keeps its cursor; resuming, like reconnecting, continues exactly from there.

import { ApiError, getLabels, getRows, isLine } from "../api.js";
import { fill, h, patch } from "../dom.js";
import { plural } from "../format.js";
import { selectorOf } from "../logql/query.js";
import { exportMenu } from "../logs/export.js";
import { LogView, MAX_LINES } from "../logs/log-view.js";
import { param, setParams } from "../router.js";
import { latest, pause } from "../tasks.js";
import { button, icon } from "../widgets/controls.js";
import { Editor } from "../widgets/editor.js";
import { badge } from "../widgets/report.js";
import { banner, failure, firstLineCommand, messageOf, placeholder } from "../widgets/states.js";

/** @import { Line, Row } from "../api.js" */

/** @type {Record<string, string>} */
const HISTORY = {
  "": "New lines only",
  "1m": "From 1 minute ago",
  "5m": "From 5 minutes ago",
  "1h": "From 1 hour ago",
};

const [FIRST_RETRY, LAST_RETRY] = [500, 5000];

/** The node sends a heartbeat every 10 s, so a longer silence is a dead connection. */
const MAX_SILENCE = 30_000;

/** Lines are shown this often, in milliseconds, however fast they come. */
const SHOW_INTERVAL = 50;

/** @type {Record<string, Parameters<typeof badge>>} */
const STATES = {
  idle: ["plain", "Not started"],
  connecting: ["plain", "Connecting"],
  live: ["good", "Live"],
  paused: ["warn", "Paused"],
  reconnecting: ["bad", "Reconnecting"],
};

/** @param {AbortSignal} pageSignal */
export function livePage(pageSignal) {
  const [status, warnings] = [h("span", { class: "status" }), h("div", { class: "warnings" })];
  const toEnd = button("Follow the newest", { icon: "down", class: "quiet link", onclick: follow });
  const clear = button("Clear", {
    icon: "close",
    class: "quiet",
    onclick: () => {
      view.clear("");
      follow();
    },
  });
  const view = new LogView(status, [clear, exportMenu(() => view.lines)], exportCursor);
  const editor = new Editor({
    onRun: restart,
    times: () => ({ since: "1h" }),
    fields: () => view.fieldValues(),
    signal: pageSignal,
  });
  const history = h(
    "select",
    { class: "button", "aria-label": "Where to begin", onchange: restart },
    Object.entries(HISTORY).map(([value, label]) => h("option", { value }, label)),
  );
  const toggle = button("", { class: "primary fixed", onclick: toggled });
  const next = latest(pageSignal);
  const knownNames = new Set();
  let [state, cursor, received, streaming] = ["idle", "", 0, ""];

  const isRunning = () => state !== "idle" && state !== "paused";

  /** @param {string} [entered] */
  function report(entered = state) {
    state = entered;
    const kept =
      received > view.lines.length &&
      view.lines.length === MAX_LINES &&
      `the last ${plural(MAX_LINES, "line")} are kept`;
    patch(
      status,
      h("span", { role: "status" }, badge(...STATES[state])),
      h("strong", {}, plural(received, "line")),
      h("span", { class: "muted" }, kept),
    );
    toEnd.hidden = view.list.follows || view.lines.length === 0;
    patch(
      toggle,
      icon(isRunning() ? "pause" : "play"),
      isRunning() ? "Pause" : state === "paused" ? "Resume" : "Start",
    );
  }

  function follow() {
    view.list.follows = true;
    view.list.layout();
    report();
  }

  function restart() {
    streaming = "";
    setParams({ q: editor.value.trim(), since: history.value });
  }

  function toggled() {
    if (isRunning()) suspend();
    else if (state === "idle" || editor.value !== param("q")) restart();
    else {
      follow();
      stream(next());
    }
  }

  function suspend() {
    next();
    report("paused");
  }

  /**
   * Shows rows, and moves the cursor past them: never one without the other.
   * @param {Row[]} rows
   */
  function take(rows) {
    const lines = rows.filter(isLine);
    if (!view.list.follows && view.lines.length + lines.length > MAX_LINES) {
      fill(
        warnings,
        banner("warn", "Paused, because more lines would push out those that you are reading. Resuming loses none."),
      );
      return suspend();
    }
    for (const { notice } of rows) if (notice) fill(warnings, banner("warn", notice));
    cursor = rows.findLast((row) => row.cursor)?.cursor ?? cursor;
    received += lines.length;
    view.append(lines);
    learnLabels(lines);
    report("live");
  }

  /**
   * Asks which names belong to streams, whenever a line has a name that none had before.
   * @param {Line[]} lines
   */
  async function learnLabels(lines) {
    const known = knownNames.size;
    const novel = lines.find(({ labels }) => Object.keys(labels).some((name) => !knownNames.has(name)));
    if (!novel) return;
    for (const { labels } of lines) for (const name in labels) knownNames.add(name);
    const times = { start: novel.timestamp, end: String(BigInt(novel.timestamp) + 1n) };
    const lookUps = [times, ...(known === 0 ? [{ since: "1h" }] : [])].map((range) =>
      getLabels({ query: selectorOf(param("q")), ...range }, pageSignal),
    );
    for (const name of (await Promise.all(lookUps).catch(() => [])).flat()) view.streamLabels.add(name);
  }

  /** @param {AbortSignal} signal */
  async function connect(signal) {
    const silent = new AbortController();
    let timer = setTimeout(() => silent.abort(), MAX_SILENCE);
    /** @type {Row[][]} */
    const arrived = [];
    const show = () => signal.aborted || arrived.length === 0 || take(arrived.splice(0).flat());
    const showing = setInterval(show, SHOW_INTERVAL);
    try {
      const params = { query: param("q"), since: param("since"), cursor };
      for await (const rows of getRows("api/v1/stream", params, AbortSignal.any([signal, silent.signal]))) {
        clearTimeout(timer);
        timer = setTimeout(() => silent.abort(), MAX_SILENCE);
        if (state !== "live") fill(warnings);
        arrived.push(rows);
        // Timers are slowed in a tab that is out of sight.
        if (state !== "live" || document.hidden) show();
      }
    } catch (error) {
      throw silent.signal.aborted ? new ApiError(0, "The node has fallen silent.") : error;
    } finally {
      show();
      clearTimeout(timer);
      clearInterval(showing);
    }
    throw new ApiError(0, "The stream was closed.");
  }

  /** @param {AbortSignal} signal */
  async function stream(signal) {
    report("connecting");
    for (let wait = FIRST_RETRY; !signal.aborted; wait = Math.min(wait * 2, LAST_RETRY)) {
      const error = await connect(signal).catch((/** @type {unknown} */ thrown) => thrown);
      if (signal.aborted) return;
      if (!(error instanceof ApiError && error.mayPass)) return fail(error);
      if (state === "live") wait = FIRST_RETRY;
      fill(warnings, banner("bad", `${error.message} Trying again; no line is lost.`));
      report("reconnecting");
      await pause(wait, signal);
    }
  }

  /** @param {unknown} error */
  function fail(error) {
    if (view.lines.length > 0) fill(warnings, banner("bad", messageOf(error)));
    else
      view.clear(
        editor.blame(error)
          ? placeholder("alert", "The query has a mistake", h("p", {}, "It is marked above."))
          : failure(error),
      );
    report(cursor ? "paused" : "idle");
  }

  function update() {
    const question = JSON.stringify(["q", "since"].map(param));
    view.update();
    if (question === streaming) return;
    const signal = next();
    [streaming, cursor, received, editor.value, history.value] = [question, "", 0, param("q"), param("since")];
    view.list.follows = true;
    fill(warnings);
    view.clear(param("q") ? waiting() : introduction());
    if (param("q")) stream(signal);
    else report("idle");
  }

  view.onOpen = () => report();
  view.list.onScroll = () => {
    view.list.follows = view.list.remaining < 2;
    report();
  };
  status.after(toEnd);
  const bar = h("div", { class: "query-bar" }, editor.element, history, toggle);
  return {
    element: h("div", { class: "workspace" }, h("h1", { class: "unseen" }, "Live"), bar, warnings, view.element),
    update,
  };
}

const waiting = () =>
  placeholder("clock", "Waiting for lines", h("p", {}, "Each line that matches shows here as soon as it is stored."));

function introduction() {
  const text = h(
    "p",
    {},
    "Enter a query, such as ",
    h("code", {}, '{job="demo"}'),
    ", and start. This sends a line that it matches:",
  );
  return placeholder("play", "Watch lines as they arrive", text, firstLineCommand());
}

/**
 * A stream's cursor means nothing to an export, so the line is looked up among those with its timestamp.
 * @param {Line} line
 * @param {AbortSignal} signal
 */
async function exportCursor(line, signal) {
  const params = { query: param("q"), start: line.timestamp, end: String(BigInt(line.timestamp) + 1n), limit: "0" };
  const isSame = (/** @type {Row} */ row) =>
    row.line === line.line && JSON.stringify(row.labels) === JSON.stringify(line.labels);
  for await (const rows of getRows("api/v1/query", params, signal)) {
    const cursor = rows.find(isSame)?.cursor;
    if (cursor) return cursor;
  }
  throw new Error("The line is no longer stored.");
}
