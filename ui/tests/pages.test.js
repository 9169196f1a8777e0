import assert from "node:assert/strict";
import { execFile } from "node:child_process";
import { after, before, test } from "node:test";
import { promisify } from "node:util";
import axe from "axe-core";
import { address, launch, numbered, open, press, settles, shownLines } from "./support/browser.js";
import { serve } from "./support/logboom.js";

const run = promisify(execFile);

let browser;
before(async () => (browser = await launch()));
after(() => browser.close());

const rowsOf = (page, card) => page.getByRole("region", { name: card }).locator("tbody tr");

async function enter(page, token, tenant = "") {
  await page.getByTitle("Token and tenant").click();
  await page.getByLabel("Token", { exact: true }).fill(token);
  await page.getByLabel("Tenant", { exact: true }).fill(tenant);
  await page.keyboard.press("Enter");
}

function startAgent(node) {
  node.workspace.write("app.log", "one\ntwo\n");
  node.workspace.write("agent.yaml", {
    client: { urls: [node.url] },
    stateDir: "state",
    configs: { app: { files: { paths: ["app.log"] } }, idle: { files: { paths: ["none.log"] } } },
  });
  node.workspace.run("agent", "--config", "agent.yaml", "--name", "web-1");
}

test("an empty node shows a command that sends a first line, and then that line's labels", async (scope) => {
  const node = await serve(scope);
  const page = await open(scope, browser, `${node.url}/ui/?tenant=new`);
  await run("sh", ["-c", await page.locator(".snippet pre").textContent()]);
  await page.getByRole("link", { name: "demo", exact: true }).first().click();
  await settles(() => shownLines(page), ["hello, boom"]);
});

test("a token is asked for, kept out of the URL, and gives only its rights", async (scope) => {
  const tokens = [{ name: "blue", token: "blue-0123456789abcdef", scopes: ["read", "write"], tenants: ["blue"] }];
  const node = await serve(scope, {}, tokens);
  await node.push({ app: "shop" }, ["of blue"], { headers: { authorization: `Bearer ${tokens[0].token}` } });
  const page = await open(scope, browser, address(node.url, "search", { q: '{app="shop"}' }));
  await page.getByText("This cluster needs a token").waitFor();
  await enter(page, "wrong");
  await page.getByText("That token is not valid").waitFor();
  await enter(page, tokens[0].token, "green");
  await page.getByText("is not for tenant green").waitFor();
  await enter(page, tokens[0].token);
  await page.reload();
  await settles(() => shownLines(page), ["of blue"]);
  await settles(() => page.getByTitle("Token and tenant").textContent(), "blue");
  assert.ok(!page.url().includes("0123"));
  await page.getByRole("link", { name: "Cluster" }).click();
  await page.getByText("You may not see this").waitFor();
  await page.getByRole("link", { name: "Tenants" }).click();
  await settles(() => rowsOf(page, "Use against limits").getByRole("link").allTextContents(), ["blue"]);
});

test("Tenants shows use against limits, discards, and streams that lead to their lines", async (scope) => {
  const node = await serve(scope, { tenants: { small: { maxActiveStreams: 2, maxLineSize: "16" } } });
  const headers = { "x-scope-orgid": "small" };
  await node.push({ app: "other" }, numbered(50));
  await node.push({ app: "shop" }, ["short"], { headers });
  await assert.rejects(node.push({ app: "shop" }, ["far longer than the limit"], { headers }), /400/);
  const page = await open(scope, browser, address(node.url, "tenants"));
  await rowsOf(page, "Use against limits").filter({ hasText: "1 of 2" }).getByRole("link", { name: "small" }).click();
  await rowsOf(page, "Discards").filter({ hasText: "too long" }).waitFor();
  await rowsOf(page, "Top streams").getByRole("link").click();
  await settles(() => shownLines(page), ["short"]);
});

test("Scraping shows how to start an agent, then configs, targets, lag and errors", async (scope) => {
  const node = await serve(scope);
  const page = await open(scope, browser, address(node.url, "scraping"));
  await page.getByText("No agent has reported yet").waitFor();
  startAgent(node);
  await settles(() => rowsOf(page, "Configs").allTextContents(), ["appCollecting1", "idleNo targets0"]);
  const html = "<b id=planted>cannot read</b>";
  const failing = { config: "api", labels: { pod: html }, lagMillis: 90_000, error: html };
  const status = {
    member: "web-2",
    configs: { api: { targets: 1, lastError: html }, bad: { invalid: "no such stage" } },
  };
  await node.fetch("/api/v1/agents", {
    method: "POST",
    body: JSON.stringify({ life: "2", status, targets: [failing] }),
  });
  await settles(
    () => rowsOf(page, "Targets").first().locator("td").allTextContents(),
    [`pod=${html}${html}`, "api", "web-2", "0", "1m 30s", "–"],
  );
  await rowsOf(page, "Configs").filter({ hasText: "Invalid" }).getByText("no such stage").waitFor();
  await page.getByRole("link", { name: "web-1" }).click();
  await rowsOf(page, "Targets").getByRole("link").click();
  await settles(() => shownLines(page), ["two", "one"]);
});

test("every page passes the accessibility checks in both themes, and the chosen theme stays", async (scope) => {
  const node = await serve(scope);
  startAgent(node);
  await run(new URL("../sample-logs", import.meta.url).pathname, ["--addr", node.url, "--lines", "2000"]);
  const page = await open(scope, browser, address(node.url, "search"), { colorScheme: "light" });
  const q = '{namespace="shop"} |= "timeout"';
  const background = () => page.evaluate(() => getComputedStyle(document.body).backgroundColor);
  const backgrounds = [];
  for (const [name, params, ready] of [
    ["search", {}, ".start"],
    ["search", { q }, ".legend button"],
    ["search", { q: `sum(rate(${q} [5m]))` }, ".series td"],
    ["live", { q, since: "1h" }, ".line"],
    ["cluster", {}, ".ring"],
    ["cluster", { node: "store" }, ".yaml"],
    ["tenants", {}, ".limits"],
    ["scraping", {}, ".chip"],
  ]) {
    await page.goto(address(node.url, name, params));
    await page.locator(ready).first().waitFor();
    if (params.q === q) await page.locator("#lines").press("Enter");
    backgrounds.push(await background());
    await page.evaluate(axe.source);
    for (const theme of ["first", "second"]) {
      const { violations } = await page.evaluate(() => window.axe.run({ preload: false, resultTypes: ["violations"] }));
      const found = violations.map(({ id, nodes: [first] }) => `${id}: ${first.html} ${first.failureSummary}`);
      assert.deepEqual(found, [], `${page.url()} in its ${theme} theme`);
      if (theme === "first") await press(page, "Switch between light and dark");
    }
  }
  assert.notEqual(backgrounds[0], backgrounds[1]);
  assert.equal(backgrounds[0], backgrounds[2]);
});
