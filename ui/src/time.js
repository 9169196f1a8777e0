// Times and ranges of time. A time is milliseconds since 1970; `utc` chooses between UTC and the browser's zone.

/** @typedef {{ from: string, to: string }} Range As in the URL: each is `now`, like `now-15m`, or a date and time. */
/** @typedef {{ start: number, end: number }} Span */

const [SECOND, MINUTE, HOUR, DAY] = [1000, 60_000, 3_600_000, 86_400_000];

/** @type {Record<string, number>} */
const UNITS = { s: SECOND, m: MINUTE, h: HOUR, d: DAY, w: 7 * DAY, y: 365 * DAY };

/** Steps that fall on round times. */
const STEPS = [
  ...[1, 2, 5, 10, 20, 50, 100, 200, 500],
  ...[SECOND, MINUTE].flatMap((unit) => [1, 2, 5, 10, 15, 30].map((count) => count * unit)),
  ...[1, 2, 3, 6, 12].map((count) => count * HOUR),
  ...[1, 2, 7, 14, 30, 90, 365].map((count) => count * DAY),
];

/** The last that nanoseconds in 64 bits can hold, roughly. */
const LAST_TIME = Date.UTC(2262, 0);

/**
 * NaN if `text` is no time.
 * @param {string} text
 * @param {number} now
 * @param {boolean} utc
 */
export function parseTime(text, now, utc) {
  const relative = /^now(?:-(\d{1,9})([smhdwy]))?$/.exec(text);
  if (relative) return Math.max(0, now - Number(relative[1] ?? 0) * UNITS[relative[2] ?? "s"]);
  const parts = /^(\d{4}-\d\d-\d\d)(?:[T ](\d\d:\d\d(?::\d\d(?:\.\d+)?)?))?(Z|[+-]\d\d:\d\d)?$/.exec(text);
  const time = parts ? Date.parse(`${parts[1]}T${parts[2] ?? "00:00"}${parts[3] ?? (utc ? "Z" : "")}`) : NaN;
  return time >= 0 && time <= LAST_TIME ? time : NaN;
}

/**
 * Throws a `RangeError` that says what is wrong.
 * @param {Range} range
 * @param {boolean} utc
 * @returns {Span}
 */
export function resolve({ from, to }, utc, now = Date.now()) {
  const [start, end] = [from, to].map((text) => {
    const time = parseTime(text, now, utc);
    if (Number.isNaN(time)) throw new RangeError(`“${text}” is not a time. Write now, now-15m or 2030-01-31 14:00.`);
    return time;
  });
  if (start >= end) throw new RangeError("The range must start before it ends.");
  return { start, end };
}

/** @param {number} time */
export const iso = (time) => new Date(Math.min(Math.max(time, 0), LAST_TIME)).toISOString();

/** @param {Span} span */
export const toRange = ({ start, end }) => ({ from: iso(Math.floor(start)), to: iso(Math.ceil(end)) });

/** @param {string} nanos */
export const fromNanos = (nanos) => Number(BigInt(nanos) / 1_000_000n);

/**
 * How far the clock is ahead of UTC at `time`.
 * @param {number} time
 * @param {boolean} utc
 */
const offset = (time, utc) => (utc ? 0 : -new Date(time).getTimezoneOffset() * MINUTE);

/**
 * Like `2030-01-31 14:00:00.000`.
 * @param {number} time
 * @param {boolean} utc
 */
export const stamp = (time, utc) => new Date(time + offset(time, utc)).toISOString().slice(0, -1).replace("T", " ");

/**
 * As `stamp`, without milliseconds that are zero.
 * @param {number} time
 * @param {boolean} utc
 */
export const shortStamp = (time, utc) => stamp(time, utc).replace(/\.000$/, "");

/**
 * The shortest round step that cuts `span` into at most `count` pieces.
 * @param {Span} span
 * @param {number} count
 */
export function stepFor({ start, end }, count) {
  const least = (end - start) / count;
  return STEPS.find((step) => step >= least) ?? Math.ceil(least / UNITS.y) * UNITS.y;
}

/**
 * At most `count` round times in `span`, each with a label that is just precise enough.
 * @param {Span} span
 * @param {number} count
 * @param {boolean} utc
 */
export function timeTicks(span, count, utc) {
  const [step, shift] = [stepFor(span, count), offset(span.start, utc)];
  const ticks = [];
  for (let time = Math.ceil((span.start + shift) / step) * step - shift; time <= span.end; time += step) {
    const text = stamp(time + shift, true);
    const clock = text.slice(11, step < SECOND ? 23 : step < MINUTE ? 19 : 16);
    ticks.push({ time, label: step >= DAY || clock === "00:00" ? text.slice(0, 10) : clock });
  }
  return ticks;
}
