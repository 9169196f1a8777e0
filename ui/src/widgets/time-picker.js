// The range of time in the URL, and the controls that change it.

import { fill, h } from "../dom.js";
import { param } from "../router.js";
import { iso, parseTime, resolve, shortStamp, toRange } from "../time.js";
import { button, icon, iconButton, popover } from "./controls.js";
import { messageOf } from "./states.js";

/** @import { Params } from "../router.js" */
/** @import { Range, Span } from "../time.js" */

const PRESETS = ["5m", "15m", "30m", "1h", "3h", "6h", "12h", "24h", "2d", "7d", "30d", "1y"];

/** @type {Record<string, string>} */
const UNIT_NAMES = { s: "second", m: "minute", h: "hour", d: "day", w: "week", y: "year" };

export const isUtc = () => param("tz") === "utc";

export const currentRange = () => ({ from: param("from") || "now-1h", to: param("to") || "now" });

/**
 * The current range for a request. `now` is left to the node, whose clock may be ahead of the browser's.
 * @param {Span} span
 */
export const timeParams = ({ start, end }) => ({ start: iso(start), end: currentRange().to === "now" ? "" : iso(end) });

/**
 * @param {string} text
 * @param {boolean} utc
 */
function spell(text, utc) {
  const time = parseTime(text, 0, utc);
  return text.startsWith("now") || Number.isNaN(time) ? text : shortStamp(time, utc);
}

/** @param {Range} range */
export function describeRange({ from, to }) {
  const [, count, unit] = (to === "now" && /^now-(\d+)([smhdwy])$/.exec(from)) || [];
  if (unit) return count === "1" ? `Last ${UNIT_NAMES[unit]}` : `Last ${count} ${UNIT_NAMES[unit]}s`;
  const [start, end] = [from, to].map((text) => spell(text, isUtc()));
  return `${start} to ${end.replace(start.slice(0, 11), "")}`;
}

/** @param {(changes: Params) => void} onChange */
export function timePicker(onChange) {
  const [from, to] = [0, 1].map(() => h("input", { class: "field mono", spellcheck: "false", autocomplete: "off" }));
  const utc = h("input", { type: "checkbox", onchange: () => onChange({ tz: utc.checked ? "utc" : "" }) });
  const problem = h("p", { class: "hint bad", role: "alert" });
  const trigger = button("", { id: "time-range", title: "Time range (t)" });

  /** @param {Range} range */
  function choose(range) {
    panel.hidePopover();
    onChange(range);
  }

  /** @param {SubmitEvent} event */
  function submit(event) {
    event.preventDefault();
    const typed = { from: from.value.trim(), to: to.value.trim() };
    try {
      // A link must mean the same times in every zone.
      const fixed = toRange(resolve(typed, isUtc()));
      const keep = (/** @type {keyof Range} */ side) => (typed[side].startsWith("now") ? typed : fixed)[side];
      choose({ from: keep("from"), to: keep("to") });
    } catch (error) {
      fill(problem, messageOf(error));
    }
  }

  /**
   * Moves each end by a multiple of the range's length, but not into the future.
   * @param {number} startBy
   * @param {number} endBy
   */
  function move(startBy, endBy) {
    const { start, end } = resolve(currentRange(), isUtc());
    const [length, limit] = [end - start, Math.max(Date.now(), end)];
    const over = Math.max(0, end + endBy * length - limit);
    onChange(toRange({ start: start + startBy * length - over, end: end + endBy * length - over }));
  }

  const presets = PRESETS.map((length) => ({ from: `now-${length}`, to: "now" }));
  const choices = presets.map((range) =>
    button(describeRange(range), { class: "quiet", onclick: () => choose(range) }),
  );
  const form = h(
    "form",
    { class: "form", onsubmit: submit },
    h("label", {}, "From", from),
    h("label", {}, "To", to),
    h("p", { class: "hint" }, "Such as now-90m or 2030-01-31 14:00."),
    problem,
    button("Apply", { type: "submit", class: "primary" }),
    h("span", { class: "grow" }),
    h("label", { class: "check" }, utc, "Show times in UTC"),
  );
  const panel = popover(trigger, h("div", { class: "time-panel" }, h("div", { class: "menu" }, choices), form));
  const step = { class: "square" };
  const element = h(
    "div",
    { class: "joined" },
    iconButton("left", "Earlier", { ...step, onclick: () => move(-0.5, -0.5) }),
    trigger,
    panel,
    iconButton("right", "Later", { ...step, onclick: () => move(0.5, 0.5) }),
    iconButton("zoomOut", "Zoom out", { ...step, onclick: () => move(-0.5, 0.5) }),
  );

  function update() {
    const range = currentRange();
    fill(trigger, icon("clock"), describeRange(range), isUtc() && h("span", { class: "muted" }, "UTC"));
    fill(problem);
    [from.value, to.value, utc.checked] = [spell(range.from, isUtc()), spell(range.to, isUtc()), isUtc()];
    for (const choice of choices) choice.ariaPressed = String(choice.textContent === describeRange(range));
  }

  return { element, update };
}
