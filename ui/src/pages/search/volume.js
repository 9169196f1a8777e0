// How many lines a log query matches over time, by level.

import { getSeries } from "../../api.js";
import { fill, h } from "../../dom.js";
import { duration, whole } from "../../format.js";
import { countBy } from "../../logql/query.js";
import { LEVELS, LEVEL_LABEL, levelOf } from "../../logs/fields.js";
import { iso, stepFor } from "../../time.js";
import { Chart, swatch } from "../../widgets/chart.js";
import { button } from "../../widgets/controls.js";
import { messageOf, spinner } from "../../widgets/states.js";
import { isUtc } from "../../widgets/time-picker.js";

/** @import { Series } from "../../api.js" */
/** @import { FieldActions } from "../../logs/details.js" */
/** @import { Span } from "../../time.js" */
/** @import { Plot, Trace } from "../../widgets/chart.js" */
/** @import { Run } from "./page.js" */

const MAX_BARS = 130;

/** @type {{ name: string, source: "attached" }} */
const LEVEL = { name: LEVEL_LABEL, source: "attached" };

/**
 * @param {(span: Span) => void} onZoom
 * @param {FieldActions["filter"]} filter
 */
export function volumePanel(onZoom, filter) {
  const chart = new Chart("Matching lines over time, by level", onZoom);
  const [note, legend] = [h("span", { class: "muted grow" }), h("span", { class: "legend" })];
  /** @type {Omit<Plot, "utc"> | undefined} */
  let plot;

  const update = () => chart.draw(plot && { ...plot, utc: isUtc() });

  /** @param {Trace} trace */
  function key({ name, colour, points }) {
    const total = [...points.values()].reduce((sum, count) => sum + count, 0);
    const onclick = () => filter({ ...LEVEL, value: name }, "=");
    return button([swatch(colour), name, h("span", { class: "muted" }, whole(total))], {
      class: "quiet",
      title: `Keep only ${name} lines`,
      onclick,
    });
  }

  /**
   * The lines are of use without their chart, so this shows its own failure.
   * @param {Run} run
   */
  async function run({ query, span, partial, signal }) {
    const step = stepFor(span, MAX_BARS);
    const params = {
      query: countBy(query, LEVEL, `${step}ms`),
      start: iso(span.start),
      end: iso(span.end),
      step: `${step}ms`,
      partial,
    };
    plot = undefined;
    update();
    fill(legend);
    fill(note, spinner());
    try {
      plot = { kind: "bars", traces: byLevel((await getSeries(params, signal)).series, span), span, step };
      fill(legend, plot.traces.map(key));
      fill(note, `per ${duration(step)} · drag to zoom`);
      update();
    } catch (error) {
      if (!signal.aborted) fill(note, h("span", { class: "bad" }, messageOf(error)));
    }
  }

  const head = h("div", { class: "bar" }, h("h2", {}, "Volume"), note, legend);
  return { element: h("section", { class: "card volume", "aria-label": "Volume" }, head, chart.element), run, update };
}

/**
 * @param {Series[]} series
 * @param {Span} span
 */
function byLevel(series, span) {
  /** @type {Trace[]} */
  const traces = LEVELS.map((name) => ({ name, colour: `var(--level-${name})`, points: new Map() }));
  for (const { labels, points } of series) {
    const sums = traces[LEVELS.indexOf(levelOf(labels))].points;
    for (const [time, count] of points) if (time > span.start) sums.set(time, (sums.get(time) ?? 0) + count);
  }
  return traces.filter(({ points }) => points.size > 0);
}
