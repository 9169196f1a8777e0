// The list of lines that Search and Live share, with the line that is open beside it.
// It keeps `wrap` and `show`, the columns, in the URL.

import { fill, h } from "../dom.js";
import { soughtPatterns, withFilter } from "../logql/query.js";
import { param, setParams } from "../router.js";
import { button } from "../widgets/controls.js";
import { isUtc } from "../widgets/time-picker.js";
import { Columns, NO_COLUMNS } from "./columns.js";
import { openContext } from "./context.js";
import { lineDetails } from "./details.js";
import { countFacets } from "./fields.js";
import { lineRow } from "./line.js";
import { VirtualList } from "./virtual-list.js";

/** @import { Line } from "../api.js" */
/** @import { Child } from "../dom.js" */
/** @import { FieldActions } from "./details.js" */
/** @import { Look } from "./line.js" */

/** The most lines that a page holds. */
export const MAX_LINES = 100_000;

export class LogView {
  /** The names that belong to streams, which the page looks up. @type {Set<string>} */
  streamLabels = new Set();
  /** @type {Look} */
  look = { utc: false, patterns: [], columns: [] };
  /** Called when the reader opens or closes a line, or the lines around it. @type {(line?: Line, context?: boolean) => void} */
  onOpen = () => {};

  list = new VirtualList(
    (/** @type {Line} */ line) => this.#row(line),
    (row, index) => this.#decorate(row, index),
  );
  /** @type {FieldActions} */
  actions = {
    filter: (field, operator) => setParams({ q: withFilter(param("q"), field, operator), line: "" }),
    toggleColumn: (name) => {
      const names = this.look.columns.map((column) => column.name);
      const toggled = names.includes(name) ? names.filter((other) => other !== name) : [...names, name];
      setParams({ show: toggled.join(",") || NO_COLUMNS }, { replace: true });
    },
  };

  #details = h("aside", { class: "card details", "aria-label": "Line", hidden: true });
  #placeholder = h("div", { class: "cover" });
  #wrap = button("Wrap", {
    icon: "wrap",
    class: "quiet",
    onclick: () => setParams({ wrap: param("wrap") ? "" : "off" }, { replace: true }),
  });
  /** The line that keys move from. @type {Line | undefined} */
  #active;
  #columns = new Columns();
  #lookKey = "";
  /** @type {ReturnType<typeof countFacets> | undefined} */
  #facets;
  #cursorOf;

  /**
   * @param {HTMLElement} status
   * @param {Child} tools
   * @param {(line: Line, signal: AbortSignal) => Promise<string>} cursorOf A line's cursor in an export.
   */
  constructor(status, tools, cursorOf) {
    this.#cursorOf = cursorOf;
    const list = Object.assign(this.list.element, { id: "lines", role: "listbox", ariaLabel: "Lines", tabIndex: 0 });
    list.classList.add("lines");
    list.onkeydown = (event) => this.#pressed(event);
    const toolbar = h("div", { class: "bar toolbar" }, status, h("span", { class: "grow" }), this.#wrap, tools);
    const panel = h(
      "section",
      { class: "card log-panel", "aria-label": "Results" },
      toolbar,
      h("div", { class: "log-body" }, list, this.#placeholder),
    );
    this.element = h(
      "div",
      {
        class: "log-view",
        onkeydown: (event) => {
          if (event.key === "Escape") this.#close();
        },
      },
      panel,
      this.#details,
    );
  }

  get lines() {
    return this.list.items;
  }

  get facets() {
    return (this.#facets ??= countFacets(this.lines, this.streamLabels));
  }

  /** The values of each field that is no label. */
  fieldValues() {
    const fields = this.facets.facets.filter(({ source }) => source !== "stream");
    return new Map(fields.map(({ name, counts }) => [name, [...counts.keys()]]));
  }

  /**
   * Drops all lines, and shows `placeholder` until there are new ones.
   * @param {Child} placeholder
   */
  clear(placeholder) {
    this.list.clear();
    this.#columns = new Columns();
    this.#facets = undefined;
    this.open(undefined);
    fill(this.#placeholder, placeholder);
  }

  /** @param {Line[]} lines */
  append(lines) {
    if (lines.length === 0) return;
    this.#facets = undefined;
    fill(this.#placeholder);
    this.list.append(lines, MAX_LINES);
    this.update();
  }

  /** Follows the URL. */
  update() {
    const columns = this.#columns.choose(param("show"), this.lines);
    const key = JSON.stringify([columns, param("q"), param("wrap"), isUtc()]);
    if (key === this.#lookKey) return;
    this.#lookKey = key;
    this.look = { utc: isUtc(), patterns: soughtPatterns(param("q")), columns };
    this.#wrap.ariaPressed = String(this.list.element.classList.toggle("wrapped", !param("wrap")));
    this.list.redraw();
    if (!this.#details.hidden) this.open(this.#active);
  }

  /** @param {Line | undefined} line */
  open(line) {
    const focused = this.#details.contains(document.activeElement) && document.activeElement?.ariaLabel;
    this.#active = line;
    this.#details.hidden = !line;
    const handlers = { onClose: () => this.#close(), onContext: () => this.showContext() };
    fill(
      this.#details,
      line && lineDetails(line, { look: this.look, streamLabels: this.streamLabels, ...handlers, ...this.actions }),
    );
    [...this.#details.querySelectorAll("button")].find(({ ariaLabel }) => focused && ariaLabel === focused)?.focus();
    this.list.layout();
  }

  /** Shows the lines around the open one. */
  showContext() {
    const line = this.#active;
    if (!line) return;
    const dialog = openContext(line, { look: this.look, streamLabels: this.streamLabels, cursorOf: this.#cursorOf });
    dialog.addEventListener("close", () => line === this.#active && this.onOpen(line));
    this.onOpen(line, true);
  }

  #close() {
    if (this.#details.hidden) return;
    this.#details.hidden = true;
    this.list.element.focus();
    this.onOpen();
  }

  /** @param {Line} line */
  #choose(line) {
    this.list.follows = false;
    this.open(line);
    this.list.reveal(this.lines.indexOf(line));
    this.onOpen(line);
  }

  /** @param {Line} line */
  #row(line) {
    const onclick = () => {
      // The reader was selecting text.
      if (getSelection()?.isCollapsed === false) return;
      if (line === this.#active && !this.#details.hidden) this.#close();
      else this.#choose(line);
    };
    return Object.assign(lineRow(line, this.look), { role: "option", onclick });
  }

  /**
   * @param {HTMLElement} row
   * @param {number} index
   */
  #decorate(row, index) {
    const active = this.lines[index] === this.#active;
    Object.assign(row, {
      id: `line-${index}`,
      ariaSelected: String(active),
      ariaPosInSet: index + 1,
      ariaSetSize: this.lines.length,
    });
    if (active) this.list.element.setAttribute("aria-activedescendant", row.id);
    else if (!this.#active) this.list.element.removeAttribute("aria-activedescendant");
  }

  /** @param {KeyboardEvent} event */
  #pressed(event) {
    if (event.ctrlKey || event.metaKey || event.altKey || this.lines.length === 0) return;
    const known = this.#active ? this.lines.indexOf(this.#active) : -1;
    const [at, step] = known < 0 ? [this.list.firstInView, 0] : [known, 1];
    /** @type {Record<string, number>} */
    const moves = {
      ArrowDown: step,
      j: step,
      ArrowUp: -step,
      k: -step,
      PageDown: 20,
      PageUp: -20,
      Home: -MAX_LINES,
      End: MAX_LINES,
      Enter: 0,
    };
    if (!(event.key in moves)) return;
    event.preventDefault();
    const index = Math.min(Math.max(at + moves[event.key], 0), this.lines.length - 1);
    if (event.key === "Enter" || !this.#details.hidden) this.#choose(this.lines[index]);
    else {
      [this.#active, this.list.follows] = [this.lines[index], false];
      this.list.reveal(index);
    }
    this.list.onScroll();
  }
}
