// Icons, buttons, menus and dialogs.

import { h, svg } from "../dom.js";

/** @import { Child, Props } from "../dom.js" */

/** Strokes on a grid of 16 by 16. */
const ICONS = {
  alert: "M8 2 1.5 13.5h13zM8 6.5v3M8 11.5v.01",
  chart: "M2 2v12h12M4.5 10.5l3-4 2.5 2 3.5-5",
  check: "m3 8.5 3.5 3.5L13 4.5",
  clock: "M8 2a6 6 0 1 0 0 12A6 6 0 0 0 8 2M8 5v3l2 1.5",
  close: "m4 4 8 8M12 4l-8 8",
  column: "M2 3h12v10H2zM6.5 3v10",
  context: "M4 3.5h8M2 8h12M4 12.5h8",
  copy: "M6 6h8v8H6zM10 3.5V2H2v8h1.5",
  down: "m4 6 4 4 4-4",
  download: "M8 2v8M4.5 7 8 10.5 11.5 7M2.5 13.5h11",
  empty: "M2 9.5 4 3h8l2 6.5V13H2zM2 9.5h3.5l1 1.5h3l1-1.5H14",
  left: "m10 4-4 4 4 4",
  lock: "M3.5 7h9v7h-9zM5.5 7V4.5a2.5 2.5 0 0 1 5 0V7",
  minus: "M3.5 8h9",
  pause: "M5.5 3.5v9M10.5 3.5v9",
  play: "M4.5 3v10L13 8z",
  plus: "M3.5 8h9M8 3.5v9",
  right: "m6 4 4 4-4 4",
  search: "M7 2.5a4.5 4.5 0 1 0 0 9 4.5 4.5 0 0 0 0-9M10.5 10.5 14 14",
  sort: "M5 13V3M2.5 5.5 5 3l2.5 2.5M11 3v10M8.5 10.5 11 13l2.5-2.5",
  stop: "M4 4h8v8H4z",
  theme: "M13.5 9.5A6 6 0 0 1 6.5 2.5a6 6 0 1 0 7 7",
  user: "M8 2.5a2.75 2.75 0 1 0 0 5.5 2.75 2.75 0 0 0 0-5.5M2.5 14c.5-4.5 10.5-4.5 11 0",
  wrap: "M2 3.5h12M2 8h9.5a2.25 2.25 0 0 1 0 4.5H8M9.5 11 8 12.5 9.5 14M2 12.5h3",
  zoomOut: "M7 2.5a4.5 4.5 0 1 0 0 9 4.5 4.5 0 0 0 0-9M10.5 10.5 14 14M5 7h4",
};

/** @typedef {keyof typeof ICONS} Icon */

const TOAST_MILLIS = 4000;

/** @param {Icon} name */
export const icon = (name) =>
  svg("svg", { class: "icon", viewBox: "0 0 16 16", "aria-hidden": true }, svg("path", { d: ICONS[name] }));

/**
 * @param {Child} label
 * @param {Props & { icon?: Icon }} props
 */
export function button(label, { icon: name, ...props }) {
  return h("button", { type: "button", ...props, class: `button ${props.class ?? ""}` }, name && icon(name), label);
}

/**
 * A button that shows only an icon.
 * @param {Icon} name
 * @param {string} label
 * @param {Props} props
 */
export function iconButton(name, label, props) {
  return button("", { icon: name, title: label, "aria-label": label, class: "quiet square", ...props });
}

/**
 * A panel that `trigger` opens below itself. Escape, or a click elsewhere, closes it.
 * @param {HTMLButtonElement} trigger
 * @param {...Child} children
 */
export function popover(trigger, ...children) {
  const panel = h("div", { class: "popover", popover: "auto" }, ...children);
  trigger.popoverTargetElement = panel;
  panel.addEventListener("beforetoggle", () => {
    const { bottom, right } = trigger.getBoundingClientRect();
    panel.style.inset = `${bottom + 6}px ${innerWidth > 640 ? innerWidth - right : 8}px auto auto`;
  });
  return panel;
}

/**
 * A button and its menu of actions.
 * @param {HTMLButtonElement} trigger
 * @param {[label: string, action: () => void][]} items
 */
export function menu(trigger, items) {
  const item = (/** @type {(typeof items)[0]} */ [label, action]) =>
    button(label, {
      class: "quiet",
      onclick: () => {
        panel.hidePopover();
        action();
      },
    });
  const panel = popover(trigger, h("div", { class: "menu" }, items.map(item)));
  return h("span", {}, trigger, panel);
}

/**
 * Opens a modal dialog, which is removed when it closes.
 * @param {string} title
 * @param {...Child} children
 */
export function openDialog(title, ...children) {
  const close = iconButton("close", "Close", { onclick: () => dialog.close() });
  const head = h("div", { class: "bar" }, h("h2", {}, title), h("span", { class: "grow" }), close);
  const dialog = h(
    "dialog",
    { "aria-label": title, closedby: "any", onclose: () => dialog.remove() },
    head,
    ...children,
  );
  document.body.append(dialog);
  dialog.showModal();
  return dialog;
}

/**
 * Says something for a moment.
 * @param {string} text
 */
export function toast(text) {
  const note = h("div", { class: "toast", role: "status", popover: "manual" }, text);
  document.querySelector(".toast")?.remove();
  document.body.append(note);
  note.showPopover();
  setTimeout(() => note.remove(), TOAST_MILLIS);
}

/** @param {string} text */
export async function copy(text) {
  try {
    await navigator.clipboard.writeText(text);
    toast("Copied");
  } catch {
    // Browsers keep the clipboard from pages that came by plain HTTP from another machine.
    const field = h("textarea", { class: "field mono", rows: 6, readonly: true, "aria-label": "Text to copy" }, text);
    openDialog("Copy this", h("div", { class: "form" }, field));
    field.select();
  }
}
