// A list of any length, of which only the rows in view are elements. Rows may differ in height: each is measured when
// it is first shown, and the scroll position is corrected so that what is in view stays put.

import { h } from "../dom.js";

/** The height of a row that has not been shown yet: one line of text. */
const ESTIMATE = 22;

/** Pixels that are drawn beyond each edge, so that a quick scroll shows no gap. */
const OVERSCAN = 300;

/** Measuring can bring further rows into view. This many rounds are enough to fill it. */
const MAX_ROUNDS = 4;

/** @template Item */
export class VirtualList {
  /** @type {Item[]} */
  items = [];
  /** Whether new items keep the end in view. */
  follows = false;
  /** Called after a scroll. */
  onScroll = () => {};

  #window = h("div", { role: "presentation" });
  #extent = h("div", { role: "presentation", class: "list-extent" }, this.#window);
  element = h("div", { class: "list", onscroll: () => this.#scrolled() }, this.#extent);

  /** @type {number[]} */
  #heights = [];
  /** The top of each item, and then the bottom of the last. */
  #tops = new Float64Array(1);
  /** @type {Map<Item, HTMLElement>} */
  #shown = new Map();
  /** The scroll position that this list set last, to tell its own scrolling from the reader's. */
  #placed = 0;
  #render;
  #decorate;

  /**
   * @param {(item: Item) => HTMLElement} render Called when an item comes into view.
   * @param {(row: HTMLElement, index: number) => void} decorate Called for each row in view, at every layout.
   */
  constructor(render, decorate) {
    this.#render = render;
    this.#decorate = decorate;
    new ResizeObserver(() => this.layout()).observe(this.element);
  }

  /** Pixels below the view. */
  get remaining() {
    return this.#bottom() - this.element.scrollTop;
  }

  get firstInView() {
    return this.#indexAt(this.element.scrollTop);
  }

  clear() {
    [this.items, this.#heights] = [[], []];
    this.#sum();
    this.#settle(() => 0);
  }

  /**
   * Adds items at the end, and drops the first ones beyond `capacity`.
   * @param {Item[]} items
   */
  append(items, capacity = Infinity) {
    const excess = Math.max(0, this.items.length + items.length - capacity);
    const top = this.element.scrollTop - this.#tops[Math.min(excess, this.items.length)];
    this.items = this.items.concat(items).slice(excess);
    this.#heights = this.#heights.concat(items.map(() => ESTIMATE)).slice(excess);
    this.#sum();
    this.layout(top);
  }

  /** Makes the rows anew, after a change of how they look. */
  redraw() {
    this.#shown.clear();
    this.#window.replaceChildren();
    this.layout();
  }

  layout(top = this.element.scrollTop) {
    const anchor = this.#indexAt(top);
    const within = top - this.#tops[anchor];
    this.#settle(() => (this.follows ? Infinity : this.#tops[anchor] + Math.min(within, this.#heights[anchor] ?? 0)));
  }

  /**
   * Scrolls as little as brings an item into view.
   * @param {number} index
   */
  reveal(index) {
    const { scrollTop, clientHeight } = this.element;
    this.#settle(() => Math.min(this.#tops[index], Math.max(scrollTop, this.#tops[index + 1] - clientHeight)));
  }

  #scrolled() {
    if (this.element.scrollTop === this.#placed) return;
    if (this.remaining < 2) this.#settle(() => Infinity);
    else {
      this.follows = false;
      this.layout();
    }
    this.onScroll();
  }

  /** @param {() => number} position The wanted scroll position, by the heights that are known when it is called. */
  #settle(position) {
    const bounded = () => Math.max(0, Math.min(position(), this.#bottom()));
    for (let round = 0; round < MAX_ROUNDS && this.#show(bounded()); round++) this.#sum();
    if (Math.abs(this.element.scrollTop - bounded()) >= 1) this.element.scrollTop = bounded();
    this.#placed = this.element.scrollTop;
  }

  /**
   * Shows the rows around `top`, and returns whether a height was not as expected.
   * @param {number} top
   */
  #show(top) {
    const first = this.#indexAt(top - OVERSCAN);
    const wanted = this.items.slice(first, this.#indexAt(top + this.element.clientHeight + OVERSCAN) + 1);
    const rows = new Map(wanted.map((item) => [item, this.#shown.get(item) ?? this.#render(item)]));
    for (const [item, row] of this.#shown) if (!rows.has(item)) row.remove();
    this.#shown = rows;
    // Rows that stay are not moved, which would lose the text selected in them.
    const elements = [...rows.values()];
    elements.forEach((row, at) => {
      if (!row.parentNode) this.#window.insertBefore(row, this.#window.children[at] ?? null);
      this.#decorate(row, first + at);
    });
    this.#window.style.translate = `0 ${this.#tops[first]}px`;
    const heights = elements.map((row) => row.offsetHeight || ESTIMATE);
    const before = this.#heights.splice(first, heights.length, ...heights);
    return heights.some((height, at) => height !== before[at]);
  }

  #sum() {
    const heights = this.#heights;
    const tops = (this.#tops = new Float64Array(heights.length + 1));
    for (let index = 0; index < heights.length; index++) tops[index + 1] = tops[index] + heights[index];
    this.#extent.style.height = `${tops[heights.length]}px`;
  }

  #bottom() {
    return this.#tops[this.items.length] - this.element.clientHeight;
  }

  /** @param {number} y */
  #indexAt(y) {
    let [low, high] = [0, this.items.length - 1];
    while (low < high) {
      const middle = (low + high + 1) >> 1;
      [low, high] = this.#tops[middle] <= y ? [middle, high] : [low, middle - 1];
    }
    return low;
  }
}
