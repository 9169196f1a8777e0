// Values over time, as stacked bars or as lines. Pointing shows the values, and dragging zooms.

import { fill, h, svg } from "../dom.js";
import { compact, precise } from "../format.js";
import { shortStamp, timeTicks } from "../time.js";

/** @import { Span } from "../time.js" */

/** @typedef {{ name: string, colour: string, points: Map<number, number> }} Trace A point sums up the step before it. */
/** @typedef {{ kind: "bars" | "lines", traces: Trace[], span: Span, step: number, utc: boolean }} Plot */
/** @typedef {(value: number) => number} Scale */

const MARGIN = { left: 48, right: 12, top: 8, bottom: 20 };

/** A shorter drag, in pixels, is a click. */
const MIN_DRAG = 4;
const MAX_TIP_ROWS = 10;

export class Chart {
  #canvas = svg("svg", { role: "img" });
  #band = h("div", { class: "chart-band", hidden: true });
  #tip = h("div", { class: "chart-tip", hidden: true });
  element = h(
    "div",
    {
      class: "chart",
      onpointerdown: (event) => this.#pressed(event),
      onpointermove: (event) => this.#moved(event),
      onpointerup: (event) => this.#released(event),
      onpointerleave: () => this.#rest(),
    },
    this.#canvas,
    this.#band,
    this.#tip,
  );

  /** @type {Plot | undefined} */
  #plot;
  /** @type {number | undefined} */
  #draggedFrom;
  #onZoom;

  /**
   * @param {string} label
   * @param {(span: Span) => void} onZoom
   */
  constructor(label, onZoom) {
    this.#canvas.ariaLabel = label;
    this.#onZoom = onZoom;
    new ResizeObserver(() => this.draw(this.#plot)).observe(this.element);
  }

  get #width() {
    return this.element.clientWidth - MARGIN.left - MARGIN.right;
  }

  /** @param {Plot} [plot] */
  draw(plot) {
    this.#plot = plot;
    const height = this.element.clientHeight - MARGIN.top - MARGIN.bottom;
    if (!plot || this.#width <= 0) return fill(this.#canvas);
    const levels = valueTicks(plot, Math.max(3, height / 50));
    const [low, high] = [levels[0], levels[levels.length - 1]];
    const x = (/** @type {number} */ time) => this.#x(plot, time);
    const y = (/** @type {number} */ value) => MARGIN.top + height * (1 - (value - low) / (high - low));
    fill(
      this.#canvas,
      levels.map((value) => [
        svg("path", { class: "grid", d: `M${MARGIN.left} ${Math.round(y(value)) + 0.5}h${this.#width}` }),
        svg("text", { x: MARGIN.left - 8, y: y(value) + 4, "text-anchor": "end" }, compact(value)),
      ]),
      timeTicks(plot.span, this.#width / 90, plot.utc)
        .filter(({ time }) => x(time) < MARGIN.left + this.#width - 24)
        .map(({ time, label }) => svg("text", { x: x(time), y: y(low) + 16, "text-anchor": "middle" }, label)),
      plot.kind === "bars" ? bars(plot, x, y) : plot.traces.map((trace) => line(trace, plot, x, y)),
    );
  }

  /**
   * @param {Plot} plot
   * @param {number} time
   */
  #x({ span }, time) {
    return MARGIN.left + this.#width * clamp((time - span.start) / (span.end - span.start));
  }

  /**
   * @param {Plot} plot
   * @param {PointerEvent} event
   */
  #timeAt({ span }, { clientX }) {
    const share = (clientX - this.element.getBoundingClientRect().left - MARGIN.left) / this.#width;
    return span.start + clamp(share) * (span.end - span.start);
  }

  /** @param {PointerEvent} event */
  #pressed(event) {
    if (!this.#plot || event.button !== 0) return;
    this.#draggedFrom = this.#timeAt(this.#plot, event);
    this.element.setPointerCapture(event.pointerId);
  }

  /** @param {PointerEvent} event */
  #moved(event) {
    const plot = this.#plot;
    if (!plot) return;
    const [time, { step, kind }] = [this.#timeAt(plot, event), plot];
    const point = Math[kind === "bars" ? "ceil" : "round"](time / step) * step;
    const stretch =
      this.#draggedFrom === undefined ? [kind === "bars" ? point - step : point, point] : [this.#draggedFrom, time];
    const [start, end] = stretch.sort((a, b) => a - b);
    const [left, right] = [this.#x(plot, start), this.#x(plot, end)];
    Object.assign(this.#band.style, { left: `${left}px`, width: `${right - left}px` });
    const times = [...new Set([start, end])].map((edge) => shortStamp(edge, plot.utc));
    const title = h(
      "strong",
      {},
      times.map((text, index) => (index ? text.replace(times[0].slice(0, 11), "") : text)).join(" to "),
    );
    fill(this.#tip, title, this.#draggedFrom === undefined && tipRows(plot, point));
    this.#band.hidden = this.#tip.hidden = false;
    this.#tip.style.left = `${right > this.#width / 2 ? Math.max(0, left - this.#tip.offsetWidth - 12) : right + 12}px`;
  }

  /** @param {PointerEvent} event */
  #released(event) {
    const [plot, from] = [this.#plot, this.#draggedFrom];
    this.#rest();
    if (!plot || from === undefined) return;
    const [start, end] = [from, this.#timeAt(plot, event)].sort((a, b) => a - b);
    if (this.#x(plot, end) - this.#x(plot, start) < MIN_DRAG) return;
    const unit = plot.step >= 1000 ? 1000 : 1;
    this.#onZoom({ start: Math.floor(start / unit) * unit, end: Math.ceil(end / unit) * unit });
  }

  #rest() {
    this.#draggedFrom = undefined;
    this.#band.hidden = this.#tip.hidden = true;
  }
}

/** @param {number} share */
const clamp = (share) => Math.min(Math.max(share, 0), 1);

/** @param {string} colour */
export const swatch = (colour) => h("span", { class: "swatch", css: { background: colour } });

/**
 * About `count` round values that span the plot and zero.
 * @param {Plot} plot
 * @param {number} count
 */
function valueTicks({ kind, traces }, count) {
  const stacks = new Map();
  let [low, high] = [0, 0];
  for (const [time, value] of traces.flatMap(({ points }) => [...points])) {
    if (!Number.isFinite(value)) continue;
    stacks.set(time, value + (kind === "bars" ? (stacks.get(time) ?? 0) : 0));
    [low, high] = [Math.min(low, value), Math.max(high, stacks.get(time))];
  }
  if (low === high) high = 1;
  const least = Math.max((high - low) / count, kind === "bars" ? 1 : 0);
  const step =
    [1, 2, 5, 10].map((digit) => digit * 10 ** Math.floor(Math.log10(least))).find((it) => it >= least) ?? least;
  const [first, last] = [Math.floor(low / step), Math.ceil(high / step)];
  return Array.from({ length: last - first + 1 }, (_, index) => (first + index) * step);
}

/**
 * @param {Plot} plot
 * @param {Scale} x
 * @param {Scale} y
 */
function bars({ traces, step }, x, y) {
  const stacks = new Map();
  return traces
    .map(({ colour, points }) => {
      const boxes = [...points].map(([time, value]) => {
        const [base, left, right] = [stacks.get(time) ?? 0, x(time - step), x(time)];
        stacks.set(time, base + value);
        const width = right - left > 3 ? right - left - 1.5 : right - left;
        return `M${left} ${y(base)}h${width}V${Math.min(y(base + value), y(base) - 1)}h${-width}z`;
      });
      return svg("path", { class: "bars", d: boxes.join(""), css: { fill: colour } });
    })
    .reverse();
}

/**
 * A step without a value is a gap, and a point between two gaps is a dot.
 * @param {Trace} trace
 * @param {Plot} plot
 * @param {Scale} x
 * @param {Scale} y
 */
function line({ colour, points }, { step, span }, x, y) {
  const has = (/** @type {number} */ time) =>
    time >= span.start && time <= span.end && Number.isFinite(points.get(time));
  const moves = [...points]
    .filter(([time]) => has(time))
    .map(([time, value]) => {
      const dot = has(time - step) || has(time + step) ? "" : "m-1 0a1 1 0 1 0 2 0a1 1 0 1 0-2 0";
      return `${has(time - step) ? "L" : "M"}${x(time).toFixed(1)} ${y(value).toFixed(1)}${dot}`;
    });
  return svg("path", { class: "trace", d: moves.join(""), css: { stroke: colour } });
}

/**
 * @param {Plot} plot
 * @param {number} time
 */
function tipRows({ kind, traces }, time) {
  const rows = traces
    .filter(({ points }) => points.has(time))
    .map((trace) => ({ ...trace, value: trace.points.get(time) ?? 0 }));
  if (kind === "lines") rows.sort((a, b) => b.value - a.value);
  return rows
    .slice(0, MAX_TIP_ROWS)
    .map(({ name, colour, value }) => h("div", {}, swatch(colour), h("span", { class: "grow" }, name), precise(value)));
}
