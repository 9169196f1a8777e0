// The labels and fields of the loaded lines, each with its most common values.

import { fill, h } from "../dom.js";
import { percent, plural, whole } from "../format.js";
import { countBy } from "../logql/query.js";
import { param, setParams } from "../router.js";
import { icon, iconButton } from "../widgets/controls.js";
import { FIELD_GROUPS, columnButton } from "./details.js";
import { visible } from "./line.js";

/** @import { Facet } from "./fields.js" */
/** @import { LogView } from "./log-view.js" */

const MAX_FACETS = 100;
const MAX_VALUES = 8;

/**
 * @param {LogView} view
 * @param {() => string} step The range for a chart of a field.
 */
export function facetPanel(view, step) {
  /** What the reader has opened or closed. @type {Map<string, boolean>} */
  const opened = new Map();
  const search = h("input", {
    class: "field",
    type: "search",
    placeholder: "Find a label or field",
    "aria-label": "Find a label or field",
    oninput: update,
  });
  const body = h("div", { class: "facet-list" });

  /**
   * @param {Facet} facet
   * @param {number} sampled
   */
  function values({ name, source, counts }, sampled) {
    const common = [...counts].sort((a, b) => b[1] - a[1]).slice(0, MAX_VALUES);
    const rows = common.map(([value, count]) =>
      h(
        "div",
        { class: "facet-value", css: { "--share": `${(100 * count) / sampled}%` } },
        h(
          "button",
          { title: `Keep ${name}=${value}`, onclick: () => view.actions.filter({ name, source, value }, "=") },
          h("span", { class: "grow" }, visible(value) || "(empty)"),
          h("span", { class: "muted" }, percent(count / sampled)),
        ),
        iconButton("minus", `Drop ${name}=${value}`, {
          onclick: () => view.actions.filter({ name, source, value }, "!="),
        }),
      ),
    );
    const chart = () => setParams({ q: countBy(param("q"), { name, source }, step()), line: "" });
    const foot = h(
      "div",
      { class: "bar" },
      h("span", { class: "hint grow" }, counts.size > MAX_VALUES && `and ${whole(counts.size - MAX_VALUES)} more`),
      iconButton("chart", `Chart all lines by ${name}`, { onclick: chart }),
      columnButton(name, view.look, view.actions.toggleColumn),
    );
    return [...rows, foot];
  }

  /**
   * @param {Facet} facet
   * @param {number} sampled
   * @param {boolean} suggested
   */
  function section(facet, sampled, suggested) {
    const open = opened.get(facet.name) ?? suggested;
    const summary = h(
      "summary",
      { onclick: () => opened.set(facet.name, !details.open) },
      icon("right"),
      h("span", { class: "grow", title: facet.name }, facet.name),
      h("span", { class: "muted" }, whole(facet.counts.size)),
    );
    const details = h("details", { class: "facet", open }, summary, values(facet, sampled));
    return details;
  }

  function update() {
    const { facets, sampled } = view.facets;
    const found = facets
      .filter(({ name }) => name.toLowerCase().includes(search.value.toLowerCase()))
      .slice(0, MAX_FACETS);
    const groups = FIELD_GROUPS.map(([title, sources]) => {
      const group = found.filter(({ source }) => sources.includes(source));
      const telling = group.find(({ counts }) => counts.size > 1 && counts.size <= 3 * MAX_VALUES);
      return (
        group.length > 0 &&
        h(
          "section",
          {},
          h("h3", {}, title),
          group.map((facet) => section(facet, sampled, facet === telling)),
        )
      );
    });
    const basis =
      sampled < view.lines.length ? `a sample of ${plural(sampled, "line")}` : `the ${plural(sampled, "loaded line")}`;
    const focused = body.contains(document.activeElement) && document.activeElement?.ariaLabel;
    fill(
      body,
      groups,
      h(
        "p",
        { class: "hint" },
        sampled > 0 ? `Counted in ${basis}.` : "The labels and fields of the results show here.",
      ),
    );
    [...body.querySelectorAll("button")].find(({ ariaLabel }) => focused && ariaLabel === focused)?.focus();
  }

  return {
    element: h(
      "aside",
      { class: "card facets", "aria-label": "Labels and fields" },
      h("div", { class: "toolbar bar" }, h("h2", { class: "unseen" }, "Labels and fields"), search),
      body,
    ),
    update,
  };
}
