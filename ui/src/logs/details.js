// An opened line: all of its text, and its fields, each of which can become a filter or a column.

import { h } from "../dom.js";
import { fromNanos, stamp } from "../time.js";
import { button, copy, iconButton } from "../widgets/controls.js";
import { fieldsOf } from "./fields.js";
import { lineText, visible } from "./line.js";

/** @import { Line } from "../api.js" */
/** @import { Field } from "./fields.js" */
/** @import { Look } from "./line.js" */

/**
 * @typedef {object} FieldActions
 * @property {(field: Field, operator: "=" | "!=") => void} filter
 * @property {(name: string) => void} toggleColumn
 */

/** Copying gives the whole line, whatever its length. */
const MAX_SHOWN_CHARS = 64_000;
const MAX_SHOWN_FIELDS = 300;

/** @type {[string, Field["source"][]][]} */
export const FIELD_GROUPS = [
  ["Labels", ["stream"]],
  ["Fields", ["attached", "json", "logfmt"]],
];

/**
 * @param {Line} line
 * @param {{ look: Look, streamLabels: Set<string>, onClose: () => void, onContext: () => void } & FieldActions} options
 */
export function lineDetails(line, { look, streamLabels, onClose, onContext, filter, toggleColumn }) {
  const fields = fieldsOf(line, streamLabels).slice(0, MAX_SHOWN_FIELDS);
  const row = (/** @type {Field} */ field) =>
    h(
      "div",
      { class: "detail" },
      h("span", { class: "detail-name", title: field.name }, field.name),
      h("span", { class: "detail-value" }, visible(field.value)),
      h(
        "span",
        { class: "actions" },
        iconButton("plus", `Keep lines with this ${field.name}`, { onclick: () => filter(field, "=") }),
        iconButton("minus", `Drop lines with this ${field.name}`, { onclick: () => filter(field, "!=") }),
        columnButton(field.name, look, toggleColumn),
      ),
    );
  const groups = FIELD_GROUPS.map(([title, sources]) => {
    const rows = fields.filter(({ source }) => sources.includes(source)).map(row);
    return rows.length > 0 && h("section", {}, h("h3", {}, title), rows);
  });
  const time = stamp(fromNanos(line.timestamp), look.utc) + line.timestamp.slice(-6);
  return [
    h(
      "div",
      { class: "bar toolbar" },
      h("h2", { class: "mono grow" }, time),
      iconButton("close", "Close the line", { onclick: onClose }),
    ),
    h(
      "div",
      { class: "details-body" },
      h("pre", { tabindex: 0 }, lineText(line.line, look.patterns, MAX_SHOWN_CHARS)),
      h(
        "div",
        { class: "bar" },
        button("Lines around it", { icon: "context", onclick: onContext }),
        button("Copy", { icon: "copy", onclick: () => copy(line.line) }),
      ),
      groups,
    ),
  ];
}

/**
 * @param {string} name
 * @param {Look} look
 * @param {FieldActions["toggleColumn"]} toggle
 */
export function columnButton(name, look, toggle) {
  const shown = look.columns.some((column) => column.name === name);
  return iconButton("column", `Show ${name} as a column`, { "aria-pressed": shown, onclick: () => toggle(name) });
}
