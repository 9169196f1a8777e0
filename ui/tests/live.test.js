import assert from "node:assert/strict";
import { after, before, test } from "node:test";
import { address, exported, launch, numbered, open, press, settles, shownLines } from "./support/browser.js";
import { serve } from "./support/logboom.js";

const STREAM = { app: "shop" };

let browser;
before(async () => (browser = await launch()));
after(() => browser.close());

const state = (page, name) => page.locator(".badge", { hasText: name }).waitFor();
const lastShown = async (page) => (await shownLines(page)).at(-1);

test("a pause and a restart of the node lose no line and repeat none", async (scope) => {
  const node = await serve(scope);
  await node.push(STREAM, ["from before"]);
  const page = await open(scope, browser, address(node.url, "live"));
  await page.getByLabel("LogQL query").fill('{app="shop"}');
  await press(page, "Start");
  await state(page, "Live");
  await node.push(STREAM, numbered(3));
  await settles(() => shownLines(page), numbered(3));

  await press(page, "Pause");
  // Older than all before them, so that resuming by time would miss them.
  await node.push(STREAM, numbered(500, 3), { end: Date.now() - 600_000 });
  await node.fetch("/admin/v1/flush", { method: "POST" });
  assert.deepEqual(await shownLines(page), numbered(3));
  await press(page, "Resume");
  await settles(() => lastShown(page), "line 502");

  await node.kill();
  await state(page, "Reconnecting");
  await node.start();
  await node.push(STREAM, numbered(5, 503));
  await settles(() => lastShown(page), "line 507");
  await state(page, "Live");
  assert.deepEqual(await exported(page, "Loaded lines as text"), numbered(508));
});

test("scrolling up holds the view while lines go on arriving, and a live line has lines around it", async (scope) => {
  const node = await serve(scope, { limits: { maxQueryRange: "2h" } });
  await node.push(STREAM, numbered(200), { gap: 0 });
  const page = await open(scope, browser, address(node.url, "live", { q: '{app="shop"}', since: "5m" }));
  await settles(() => lastShown(page), "line 199");
  await page.locator("#lines").evaluate((list) => list.scrollTo(0, 0));
  await page.getByRole("button", { name: "Follow the newest" }).waitFor();
  await node.push(STREAM, numbered(100, 200));
  await page.getByText("300 lines").waitFor();
  await page.getByRole("option", { name: /line 7$/ }).click();
  await press(page, "Lines around it");
  await settles(() => page.locator(".context .line-text").allTextContents(), numbered(58));
  await page.keyboard.press("Escape");
  await press(page, "Follow the newest");
  await settles(() => lastShown(page), "line 299");
});

test("a full list pauses by itself while it is being read, and otherwise drops its oldest", async (scope) => {
  const node = await serve(scope);
  await node.push(STREAM, numbered(99_990));
  const page = await open(scope, browser, address(node.url, "live", { q: '{app="shop"}', since: "5m" }));
  await page.getByText("99,990 lines").waitFor();
  await page.locator("#lines").press("Home");
  await node.push(STREAM, numbered(20, 99_990));
  await state(page, "Paused");
  assert.equal((await shownLines(page))[0], "line 0");
  await press(page, "Resume");
  await page.getByText("100,010 lines").waitFor();
  assert.deepEqual(await exported(page, "Loaded lines as text"), numbered(100_000, 10));
});
