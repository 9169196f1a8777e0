// Chromium: the one that CHROMIUM names, or else the one on the PATH.

import assert from "node:assert/strict";
import { existsSync } from "node:fs";
import { delimiter, join } from "node:path";
import { chromium } from "playwright-core";
import { PATIENCE, until } from "./logboom.js";

export function launch() {
  const candidates = process.env.PATH.split(delimiter).map((folder) => join(folder, "chromium"));
  const executablePath = process.env.CHROMIUM ?? candidates.find(existsSync);
  if (!executablePath) throw new Error("Install chromium, or name a browser in CHROMIUM.");
  return chromium.launch({ executablePath, args: ["--disable-gpu", "--disable-quic"] });
}

/**
 * Opens `url` in a fresh profile. `scope` fails if the page throws, breaks its content security policy, opens one of
 * the browser's own dialogs, or asks for anything outside `url`'s node.
 */
export async function open(scope, browser, url, options = {}) {
  const context = await browser.newContext({
    viewport: { width: 1440, height: 900 },
    timezoneId: "Europe/Oslo",
    ...options,
  });
  const [page, faults, root] = [await context.newPage(), [], url.replace(/\/ui\b.*/, "")];
  page.setDefaultTimeout(PATIENCE);
  page.on("pageerror", (error) => faults.push(error.stack));
  page.on(
    "console",
    (message) => /Content.Security.Policy|Trusted/.test(message.text()) && faults.push(message.text()),
  );
  page.on("dialog", (dialog) => dialog.dismiss(faults.push(`a dialog: ${dialog.message()}`)));
  page.on("request", (asked) => asked.url().startsWith(root) || faults.push(`a request for ${asked.url()}`));
  scope.after(async () => {
    await context.close();
    assert.deepEqual(faults, []);
  });
  await page.goto(url);
  return page;
}

/** The address of a page of the UI. */
export const address = (root, page, params = {}) => `${root}/ui/${page}?${new URLSearchParams(params)}`;

export const paramOf = (page, name) => new URL(page.url()).searchParams.get(name);

/** Waits until `read` gives `want`. */
export const settles = (read, want) => until(async () => assert.deepEqual(await read(), want));

/** The texts of the lines that are elements now. */
export const shownLines = (page) => page.locator("#lines .line-text").allTextContents();

export const press = (within, name) => within.getByRole("button", { name, exact: true }).click();

/** The lines of the file that an item of the Export menu saves. */
export async function exported(page, item) {
  await press(page, "Export");
  const [download] = await Promise.all([page.waitForEvent("download"), press(page, item)]);
  const chunks = await (await download.createReadStream()).toArray();
  return Buffer.concat(chunks).toString().split("\n").slice(0, -1);
}

export const numbered = (count, first = 0) => Array.from({ length: count }, (_, index) => `line ${first + index}`);
