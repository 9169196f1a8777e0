// The results of a metric query: a chart, and a table of its series in which a click shows one alone.

import { getSeries } from "../../api.js";
import { fill, h, patch } from "../../dom.js";
import { duration, precise, whole } from "../../format.js";
import { selectorFor } from "../../logql/query.js";
import { csv } from "../../logs/csv.js";
import { download } from "../../logs/export.js";
import { param, setParams } from "../../router.js";
import { iso, stepFor } from "../../time.js";
import { Chart, swatch } from "../../widgets/chart.js";
import { button } from "../../widgets/controls.js";
import { table } from "../../widgets/report.js";
import { spinner } from "../../widgets/states.js";
import { isUtc } from "../../widgets/time-picker.js";

/** @import { Series } from "../../api.js" */
/** @import { Span } from "../../time.js" */
/** @import { Run } from "./page.js" */

const MAX_POINTS = 250;

/** Only those with the highest peaks are shown. An export has all. */
const MAX_SERIES = 50;

/** @param {Series} series */
function summarise({ labels, points }) {
  const values = [...points.values()].filter((value) => !Number.isNaN(value));
  const mean = values.reduce((sum, value) => sum + value, 0) / values.length;
  const [min, max, last] = [Math.min(...values), Math.max(...values), values.at(-1) ?? NaN];
  return { name: selectorFor(Object.entries(labels)), points, min, mean, max, last };
}

/** @param {number} index Hues a golden angle apart stay distinct for long. */
const colourOf = (index) => `oklch(var(--series-lightness) 0.15 ${(230 + index * 137.5) % 360})`;

/** @param {(span: Span) => void} onZoom */
export function metricResults(onZoom) {
  const chart = new Chart("The query's series over time", onZoom);
  const [status, legend] = [
    h("span", { class: "status grow", role: "status" }),
    h("section", { class: "card series", "aria-label": "Series" }),
  ];
  /** @type {{ series: ReturnType<typeof summarise>[], span: Span, step: number } | undefined} */
  let found;

  function update() {
    const traces = (found?.series ?? [])
      .slice(0, MAX_SERIES)
      .map((series, index) => ({ ...series, colour: colourOf(index) }));
    const alone = traces.filter(({ name }) => name === param("series"));
    chart.draw(found && { ...found, kind: "lines", traces: alone.length > 0 ? alone : traces, utc: isUtc() });
    const name = (/** @type {(typeof traces)[0]} */ trace) =>
      button([swatch(trace.colour), trace.name], {
        class: "quiet mono",
        "aria-pressed": alone.includes(trace),
        onclick: () => setParams({ series: alone.includes(trace) ? "" : trace.name }, { replace: true }),
      });
    patch(
      legend,
      table(
        traces,
        [
          ["Series", name, "wide"],
          ["Min", ({ min }) => precise(min), "number"],
          ["Mean", ({ mean }) => precise(mean), "number"],
          ["Max", ({ max }) => precise(max), "number"],
          ["Last", ({ last }) => precise(last), "number"],
        ],
        found && "The query gives no series in this range.",
      ),
    );
  }

  /** @param {Run} run */
  async function run({ query, span, partial, signal, warn }) {
    const [step, began] = [stepFor(span, MAX_POINTS), performance.now()];
    found = undefined;
    update();
    fill(status, spinner(), "Evaluating");
    const { series, warnings } = await getSeries(
      { query, start: iso(span.start), end: iso(span.end), step: `${step}ms`, partial },
      signal,
    );
    warnings.forEach(warn);
    // The node widens the range to whole steps, and a window that is still filling would look like a drop.
    for (const { points } of series)
      for (const time of points.keys()) if (time < span.start || time > span.end) points.delete(time);
    const summaries = series.filter(({ points }) => points.size > 0).map(summarise);
    found = { series: summaries.sort((a, b) => b.max - a.max), span, step };
    const shown = summaries.length > MAX_SERIES ? `The highest ${MAX_SERIES} of ` : "";
    const note = `in ${duration(performance.now() - began)} · a point every ${duration(step)} · drag to zoom`;
    fill(status, h("strong", {}, `${shown}${whole(summaries.length)} series`), h("span", { class: "muted" }, note));
    update();
  }

  function save() {
    const rows = (found?.series ?? []).flatMap(({ name, points }) =>
      [...points].map(([time, value]) => [iso(time), name, value]),
    );
    download("csv", csv([["time", "series", "value"], ...rows]));
  }

  const toolbar = h(
    "div",
    { class: "bar toolbar" },
    status,
    button("Export CSV", { icon: "download", class: "quiet", onclick: save }),
  );
  const graph = h("section", { class: "card graph", "aria-label": "Chart" }, toolbar, chart.element);
  return { element: h("div", { class: "stack grow" }, graph, legend), run, update };
}
