// The lines of a stream around one of them. Cursors say where to read from, so equal timestamps keep their order.

import { getRows, isLine } from "../api.js";
import { fill, h } from "../dom.js";
import { selectorFor } from "../logql/query.js";
import { button, openDialog } from "../widgets/controls.js";
import { chips } from "../widgets/report.js";
import { failure, loading, messageOf } from "../widgets/states.js";
import { lineRow } from "./line.js";

/** @import { Line } from "../api.js" */
/** @import { Look } from "./line.js" */

const PAGE_LINES = 50;

/** @typedef {{ name: string, nanos: bigint }} Reach How far from the line its neighbours are looked for. */

const DAY = { name: "a day", nanos: 86_400n * 1_000_000_000n };
const HOUR = { name: "an hour", nanos: 3600n * 1_000_000_000n };

/**
 * @param {Line} line
 * @param {object} options
 * @param {Look} options.look
 * @param {Set<string>} options.streamLabels
 * @param {(line: Line, signal: AbortSignal) => Promise<string>} options.cursorOf The line's cursor in an export.
 */
export function openContext(line, { look, streamLabels, cursorOf }) {
  const stream = Object.entries(line.labels).filter(([name]) => streamLabels.has(name));
  const body = h(
    "div",
    { class: "context lines wrapped", tabindex: 0, autofocus: true },
    loading("Reading the stream…"),
  );
  const dialog = openDialog(
    "Lines around it",
    h("div", { class: "context-labels" }, chips(Object.fromEntries(stream))),
    body,
  );
  const closed = new AbortController();
  const row = (/** @type {Line} */ shown) => lineRow(shown, { ...look, columns: [] });
  dialog.classList.add("large");
  dialog.addEventListener("close", () => closed.abort());

  /**
   * @param {"backward" | "forward"} direction
   * @param {string} cursor
   * @param {Reach} reach
   */
  async function side(direction, cursor, { name, nanos }) {
    const [time, earlier] = [BigInt(line.timestamp), direction === "backward"];
    const [start, end] = (earlier ? [time > nanos ? time - nanos + 1n : 0n, time + 1n] : [time, time + nanos]).map(
      String,
    );
    const rows = h("div");
    const more = button(earlier ? "Earlier lines" : "Later lines", {
      class: "quiet",
      onclick: () => extend().catch((error) => fill(more, messageOf(error))),
    });
    async function extend() {
      const params = { query: selectorFor(stream), direction, cursor, limit: String(PAGE_LINES), start, end };
      more.disabled = true;
      const lines = (await Array.fromAsync(getRows("api/v1/query", params, closed.signal))).flat().filter(isLine);
      cursor = lines.at(-1)?.cursor ?? cursor;
      if (earlier) rows.prepend(...lines.map(row).reverse());
      else rows.append(...lines.map(row));
      more.disabled = lines.length < PAGE_LINES;
      if (more.disabled) fill(more, `No ${earlier ? "earlier" : "later"} line within ${name}`);
    }
    await extend();
    return earlier ? [more, rows] : [rows, more];
  }

  async function load() {
    const cursor = await cursorOf(line, closed.signal);
    const sides = (/** @type {Reach} */ reach) =>
      Promise.all([side("backward", cursor, reach), side("forward", cursor, reach)]);
    // A day may be more than the tenant's queries may span.
    const [before, after] = await sides(DAY).catch((error) =>
      error.status === 400 ? sides(HOUR) : Promise.reject(error),
    );
    const centre = Object.assign(row(line), { ariaCurrent: "true" });
    fill(body, before, centre, after);
    centre.scrollIntoView({ block: "center" });
  }

  load().catch((error) => fill(body, failure(error)));
  return dialog;
}
