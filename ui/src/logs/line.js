// One line on the screen: its time, its level, and its text with colours and matches.

import { h } from "../dom.js";
import { whole } from "../format.js";
import { fromNanos, stamp } from "../time.js";
import { parseAnsi } from "./ansi.js";
import { fieldsOf, levelOf } from "./fields.js";

/** @import { Line } from "../api.js" */
/** @import { Styled } from "./ansi.js" */
/** @typedef {{ utc: boolean, patterns: RegExp[], columns: { name: string, width: number }[] }} Look */

/** A row shows this much of its line. The line's details show more. */
const MAX_ROW_CHARS = 2000;

/** Beyond this many styled or matching stretches, the rest of a line is plain. */
const MAX_STRETCHES = 400;

const KEY = /"[\w.@-]{1,64}"\s?:|(?<=^|\s)[\w.]{1,64}=/g;
const KEY_STYLE = { color: "var(--key)" };

// eslint-disable-next-line no-control-regex -- control characters, and those that turn the direction of text
const INVISIBLE = /[\x00-\x08\x0b-\x1f\x7f\u202a-\u202e\u2066-\u2069]/g;

/**
 * @param {Line} line
 * @param {Look} look
 */
export function lineRow(line, { utc, patterns, columns }) {
  const [level, time] = [levelOf(line.labels), stamp(fromNanos(line.timestamp), utc)];
  const column = (/** @type {Look["columns"][0]} */ { name, width }) => {
    const value = fieldValue(line, name);
    return h("span", { class: "line-column", title: `${name}=${value}`, css: { width: `${width}ch` } }, value);
  };
  return h(
    "div",
    { class: "line", "data-level": level },
    h("span", { class: "line-time" }, h("span", { class: "line-date" }, time.slice(0, 11)), time.slice(11)),
    h("span", { class: "line-level" }, level !== "unknown" && level.replace("critical", "crit")),
    columns.map(column),
    h("span", { class: "line-text" }, lineText(line.line, patterns, MAX_ROW_CHARS)),
  );
}

/**
 * @param {Line} line
 * @param {string} name
 */
export function fieldValue(line, name) {
  if (Object.hasOwn(line.labels, name)) return line.labels[name];
  return fieldsOf(line, new Set()).find((field) => field.name === name)?.value ?? "";
}

/**
 * The first `limit` characters of a line, with matches of `patterns` marked.
 * @param {string} line
 * @param {RegExp[]} patterns
 * @param {number} limit
 */
export function lineText(line, patterns, limit) {
  const { text, styled: coloured } = parseAnsi(line.slice(0, limit).replace(/\r?\n?$/, ""));
  const keys = () => stretches(text, KEY).map((stretch) => ({ ...stretch, css: KEY_STYLE }));
  /** @type {Styled[]} */
  const styled = coloured.length > 0 ? coloured.slice(0, MAX_STRETCHES) : keys();
  const marked = patterns.flatMap((pattern) => stretches(text, pattern)).slice(0, MAX_STRETCHES);
  const edges = [...styled, ...marked].flatMap(({ start, end }) => [start, end]);
  const cuts = [...new Set([0, ...edges, text.length])].sort((a, b) => a - b);
  const pieces = cuts.slice(1).map((end, index) => {
    const covers = (/** @type {{ start: number, end: number }} */ it) => it.start < end && it.end >= end;
    const [piece, css] = [visible(text.slice(cuts[index], end)), styled.find(covers)?.css];
    return marked.some(covers) ? h("mark", {}, piece) : css ? h("span", { css }, piece) : piece;
  });
  return [
    ...pieces,
    line.length > limit && h("span", { class: "muted" }, ` … ${whole(line.length - limit)} more characters`),
  ];
}

/**
 * @param {string} text
 * @param {RegExp} pattern
 */
function stretches(text, pattern) {
  const found = [...text.matchAll(pattern)].filter((match) => match[0]).slice(0, MAX_STRETCHES);
  return found.map((match) => ({ start: match.index, end: match.index + match[0].length }));
}

/**
 * Spells out the characters that would hide, or would reorder their neighbours.
 * @param {string} text
 */
export function visible(text) {
  return text.replace(INVISIBLE, (char) => `\\u{${char.charCodeAt(0).toString(16)}}`);
}
