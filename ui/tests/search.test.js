import assert from "node:assert/strict";
import { after, before, test } from "node:test";
import { address, exported, launch, numbered, open, paramOf, press, settles, shownLines } from "./support/browser.js";
import { proxy, serve, until } from "./support/logboom.js";

const NOW = Date.now();
const ORDERS = [
  '{"level":"info","msg":"placed","order":{"id":9007199254740993,"total":1.50}}',
  '{"level":"error","msg":"gateway timeout","order":{"id":2,"total":3}}',
  '{"level":"info","msg":"say \\"hi\\"","order":{"id":3,"total":3}}',
];

const cleanUps = [];
let browser, node;

before(async () => {
  [browser, node] = await Promise.all([launch(), serve({ after: (work) => cleanUps.push(work) })]);
  await node.push({ app: "shop", zone: "east" }, ORDERS, { end: NOW - 60_000, gap: 1000 });
  await node.push({ app: "mail", zone: "west" }, ["\x1b[31mERROR\x1b[0m timed \x1b[1mout\x1b[0m\x07"], {
    end: NOW - 40 * 60_000,
  });
  await node.push({ app: "ties" }, numbered(300), { end: NOW - 1000, gap: 0 });
});
after(() => Promise.all([browser.close(), ...cleanUps.map((work) => work())]));

const search = (scope, params, root = node.url) => open(scope, browser, address(root, "search", params));
const query = (page) => page.getByLabel("LogQL query");
const openLine = (page, text) => page.getByRole("option").filter({ hasText: text }).click();

test("a query is completed, run and opened by keyboard alone", async (scope) => {
  const page = await search(scope);
  const offered = () => page.locator("#suggestions [role=option] > :first-child").allTextContents();
  await page.getByRole("link", { name: "west" }).waitFor();
  await page.keyboard.type("/{zo");
  await settles(offered, ["zone"]);
  await page.keyboard.press("Tab");
  await settles(offered, ["east", "west"]);
  await page.keyboard.press("Enter");
  await page.keyboard.type(',app="');
  await settles(offered, ["shop"]);
  await page.keyboard.press("Enter");
  await page.keyboard.type('} |= "time"\n');
  await settles(() => shownLines(page), [ORDERS[1]]);
  assert.equal(paramOf(page, "q"), '{zone="east",app="shop"} |= "time"');
  assert.deepEqual(await page.locator("#lines mark").allTextContents(), ["time"]);
  assert.equal(await page.locator(".editor .token-string").count(), 3);

  await page.keyboard.press("Tab");
  await page.keyboard.type("l\n");
  await page.getByRole("complementary", { name: "Line" }).getByText("order_total").waitFor();
  await page.keyboard.press("Escape");
  await page.getByRole("complementary", { name: "Line" }).waitFor({ state: "hidden" });
});

test("a mistake is marked where it is, when the query runs and while it is typed", async (scope) => {
  const page = await search(scope, { q: '{app="shop"}\n|= "😀" | jsn 7' });
  await settles(() => page.locator(".wrong").allTextContents(), ["7"]);
  assert.match(await page.locator("#query-problem").textContent(), /expected/);
  await query(page).fill('{app="shop"} |= 500');
  await settles(() => page.locator(".wrong").allTextContents(), ["500"]);
});

test("each field of a line is a filter that finds it", async (scope) => {
  const page = await search(scope, { q: '{app=~"shop|mail"}' });
  for (const [text, action, q, want] of [
    ["placed", "Keep lines with this order_id", '{app=~"shop|mail"} | json | order_id="9007199254740993"', [ORDERS[0]]],
    ["placed", "Keep lines with this order_total", '{app=~"shop|mail"} | json | order_total="1.50"', [ORDERS[0]]],
    ["say", "Keep lines with this msg", '{app=~"shop|mail"} | json | msg="say \\"hi\\""', [ORDERS[2]]],
    ["say", "Keep lines with this app", '{app="shop"}', ORDERS.toReversed()],
    ["timed out", "Drop lines with this zone", '{app=~"shop|mail", zone!="west"}', ORDERS.toReversed()],
  ]) {
    await openLine(page, text);
    await press(page, action);
    assert.equal(await query(page).inputValue(), q);
    await settles(() => shownLines(page), want);
    await page.goBack();
    await settles(async () => (await shownLines(page)).length, 4);
    await page.locator("#lines").press("Escape");
  }
});

test("the histogram counts by level, and dragging over it zooms", async (scope) => {
  const page = await search(scope, { q: '{zone=~".+"}' });
  await settles(() => page.locator(".legend button").allTextContents(), ["error2", "info2"]);
  const { x, y, width } = await page.locator(".volume .chart").boundingBox();
  await page.mouse.move(x + width * 0.5, y + 30);
  await page.mouse.down();
  await page.mouse.move(x + width * 0.2, y + 30);
  await page.mouse.up();
  await settles(() => shownLines(page), ["ERROR timed out\\u{7}"]);
  const minutes = (Date.parse(paramOf(page, "to")) - Date.parse(paramOf(page, "from"))) / 60_000;
  assert.ok(minutes > 17 && minutes < 21, `${minutes} minutes`);
});

test("colours are shown, and a match is marked across them", async (scope) => {
  const page = await search(scope, { q: '{app="mail"} |~ "timed.*out" or "timed out"' });
  await settles(() => page.locator("#lines mark").allTextContents(), ["timed ", "out"]);
  const colour = (locator) => locator.evaluate((element) => getComputedStyle(element).color);
  const [red, green, blue] = (await colour(page.locator("#lines").getByText("ERROR", { exact: true })))
    .match(/\d+/g)
    .map(Number);
  assert.ok(red > 2 * green && red > 2 * blue);
});

test("the time picker takes presets and local times, and refuses nonsense", async (scope) => {
  const page = await search(scope, { q: '{zone=~".+"}' });
  await press(page, "Last hour");
  await press(page, "Last 15 minutes");
  await settles(() => shownLines(page), ORDERS.toReversed());
  await press(page, "Last 15 minutes");
  await page.getByLabel("From", { exact: true }).fill("yesterday");
  await page.keyboard.press("Enter");
  await page.getByText("“yesterday” is not a time").waitFor();
  await page.getByLabel("From", { exact: true }).fill("2020-07-01 12:00");
  await page.getByLabel("To", { exact: true }).fill("2020-07-01 13:00");
  await page.keyboard.press("Enter");
  await page.getByText("No lines match").waitFor();
  assert.equal(paramOf(page, "from"), "2020-07-01T10:00:00.000Z");
});

test("facets count the loaded lines, filter, and chart a field", async (scope) => {
  const page = await search(scope, { q: '{zone=~".+"}' });
  const facet = (name) => page.locator(".facet").filter({ has: page.getByTitle(name, { exact: true }) });
  await settles(() => facet("zone").locator(".facet-value").allTextContents(), ["east75%", "west25%"]);
  await page.getByTitle("Keep app=shop").click();
  await settles(() => shownLines(page), ORDERS.toReversed());
  await facet("order_total").locator("summary").click();
  await press(page, "Chart all lines by order_total");
  await settles(
    () =>
      page
        .locator(".series td:first-child")
        .allTextContents()
        .then((names) => names.sort()),
    ['{order_total="1.50"}', '{order_total="3"}'],
  );
});

test("a metric query is a chart, with figures and a file", async (scope) => {
  const page = await search(scope, { q: 'sum by (app) (count_over_time({zone=~".+"} [5m]))' });
  await settles(() => page.locator(".series td:nth-child(4)").allTextContents(), ["3", "1"]);
  assert.equal(await page.locator(".trace").count(), 2);
  await press(page, '{app="mail"}');
  assert.equal(await page.locator(".trace").count(), 1);
  const [download] = await Promise.all([page.waitForEvent("download"), press(page, "Export CSV")]);
  assert.match(String(Buffer.concat(await (await download.createReadStream()).toArray())), /Z","{app=""shop""}",3\r\n/);
});

test("exports hold the loaded lines, or all", async (scope) => {
  const page = await search(scope, { q: '{app="shop"}', order: "oldest" });
  await settles(() => shownLines(page), ORDERS);
  assert.deepEqual(await exported(page, "Loaded lines as text"), ORDERS);
  assert.equal((await exported(page, "Loaded lines as CSV")).length, 4);
  assert.deepEqual(
    (await exported(page, "Every match in the range as NDJSON")).map((row) => JSON.parse(row).line),
    ORDERS,
  );
});

test("behind a proxy with a prefix, a link restores the query, the look, the open line and the lines around it", async (scope) => {
  const root = await proxy(scope, node, "/tools/logs");
  const page = await open(scope, browser, `${root}/ui?q=${encodeURIComponent('{app="ties"} |= "line 15"')}`);
  await press(page, "Newest first");
  await press(page, "Wrap");
  await openLine(page, "line 150");
  await press(page, "Show app as a column");
  await press(page, "Lines around it");
  await page.reload();
  // All 300 have one timestamp.
  const around = () => page.locator(".context .line-text").allTextContents();
  await settles(around, numbered(101, 100));
  await press(page, "Earlier lines");
  await settles(around, numbered(151, 50));
  await page.keyboard.press("Escape");
  assert.deepEqual(await shownLines(page), ["line 15", ...numbered(10, 150)]);
  assert.equal(await page.getByRole("button", { name: "Wrap" }).getAttribute("aria-pressed"), "false");
  assert.equal(await page.locator("[aria-selected=true] .line-column").textContent(), "ties");

  await page.getByRole("link", { name: "Cluster" }).click();
  await page.getByRole("link", { name: "ingester", exact: true }).click();
  await page.reload();
  await press(page, "Flush");
  await press(page.getByRole("dialog"), "Flush");
  await page.getByText("The stores hold all that was acknowledged.").waitFor();
});

test("of 100,000 lines only those in view are elements, and each can be reached", async (scope) => {
  const lines = numbered(100_500).map((line, index) => (index % 7 ? line : `${line} ${"wraps ".repeat(40)}`));
  await node.push({ app: "many" }, lines, { end: NOW - 1000 });
  const page = await search(scope, { q: '{app="many"}', order: "oldest" });
  const list = page.locator("#lines");
  const numbers = async () => (await shownLines(page)).map((line) => Number(line.split(" ")[1]));
  await page.getByText("Oldest 1,000 lines").waitFor();
  await list.press("End");
  await page.getByText("Oldest 2,000 lines").waitFor();
  await page.getByLabel("Lines to load at a time").selectOption("100000");
  await page.getByText("Oldest 100,000 lines").waitFor();

  for (const share of [0.5, 0.25, 0.9]) {
    await list.evaluate((element, to) => element.scrollTo(0, element.scrollHeight * to), share);
    await until(async () => assert.ok(Math.abs((await numbers())[0] - share * 100_000) < 200));
    const shown = await numbers();
    assert.ok(shown.length < 100);
    assert.deepEqual(
      shown,
      shown.map((_, index) => shown[0] + index),
    );
  }
  // Rows above are measured as they come into view, which must not move those that are being read.
  const row = page.locator(`#line-${(await numbers())[15]}`);
  const top = async () => (await row.boundingBox()).y;
  const was = await top();
  await list.evaluate((element) => element.scrollBy(0, -200));
  await list.evaluate(() => new Promise((done) => requestAnimationFrame(() => requestAnimationFrame(done))));
  assert.equal(await top(), was + 200);
  await list.press("End");
  await settles(async () => (await numbers()).at(-1), 99_999);
  assert.deepEqual(await exported(page, "Loaded lines as text"), lines.slice(0, 100_000));
});

test("a line full of HTML stays text wherever it is shown", async (scope) => {
  const html = `<img src=x onerror=alert(1)><script>alert(2)</script></span></div><b id="planted">&amp;</b>`;
  const line = JSON.stringify({ [html]: html, href: "javascript:alert(3)" });
  await node.push({ app: "html", note: html }, [html, line], { end: NOW - 60_000 });
  const page = await search(scope);
  const isText = async (selector) => {
    await page.locator(selector).getByText(html).first().waitFor();
    assert.equal(await page.locator("#planted, body script, main img, dialog img").count(), 0);
  };
  await isText(".start");
  await query(page).fill("{note=");
  await isText("#suggestions");
  await query(page).fill('{app="html"} |= "<"');
  await press(page, "Search");
  await settles(() => shownLines(page), [line, html]);
  await openLine(page, "javascript");
  await isText(".details");
  await press(page, "Keep lines with this note");
  await isText("#lines");
  await openLine(page, "javascript");
  await press(page, "Lines around it");
  await isText(".context");
  await page.goto(address(node.url, "search", { q: 'sum by (note) (rate({app="html"} [5m]))' }));
  await page.locator(".series").getByText("onerror").waitFor();
  await page.goto(address(node.url, "search", { q: '{app="html"}', from: html }));
  await isText(".placeholder");
  await page.goto(address(node.url, "live", { q: '{app="html"}', since: "1h" }));
  await isText("#lines");
});

test("the page's policy refuses markup and other sites, should a bug ever try them", async (scope) => {
  const context = await browser.newContext();
  scope.after(() => context.close());
  const page = await context.newPage();
  await page.goto(address(node.url, "search"));
  await assert.rejects(
    page.evaluate(() => (document.body.innerHTML = "<b>")),
    /TrustedHTML/,
  );
  const elsewhere = `${await proxy(scope, node, "/other")}/ready`;
  const directive = await page.evaluate(
    (url) =>
      new Promise((done) => {
        addEventListener(
          "securitypolicyviolation",
          (event) => event.blockedURI === url && done(event.effectiveDirective),
        );
        fetch(url, { mode: "no-cors" }).then(
          () => done("allowed"),
          () => {},
        );
      }),
    elsewhere,
  );
  assert.equal(directive, "connect-src");
});
