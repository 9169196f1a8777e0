// Real Logboom processes on loopback. Each function ends what it started when its `scope`, a test, ends.

import { spawn } from "node:child_process";
import { once } from "node:events";
import { mkdtempSync, readFileSync, openSync, rmSync, writeFileSync } from "node:fs";
import { createServer, request } from "node:http";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { setTimeout as sleep } from "node:timers/promises";

const BINARY = process.env.LOGBOOM_BINARY ?? new URL("../../../target/debug/logboom", import.meta.url).pathname;

/** How long anything that should happen soon may take on a busy machine. */
export const PATIENCE = 60_000;

/** Repeats `attempt` until it does not throw, and returns its value. */
export async function until(attempt) {
  for (const deadline = Date.now() + PATIENCE; ; await sleep(50)) {
    try {
      return await attempt();
    } catch (error) {
      if (Date.now() > deadline) throw error;
    }
  }
}

async function freePorts(count) {
  const servers = Array.from({ length: count }, () => createServer().listen(0, "127.0.0.1"));
  await Promise.all(servers.map((server) => once(server, "listening")));
  const ports = servers.map((server) => server.address().port);
  await Promise.all(servers.map((server) => once(server.close(), "close")));
  return ports;
}

/** A folder, and the processes that run in it. */
class Workspace {
  path = mkdtempSync(join(tmpdir(), "logboom-ui-"));
  #children = [];

  constructor(scope) {
    scope.after(async () => {
      await Promise.all(this.#children.map(kill));
      rmSync(this.path, { recursive: true });
    });
  }

  /** Writes text as it is, and anything else as JSON, which is YAML too. */
  write(name, content) {
    writeFileSync(join(this.path, name), typeof content === "string" ? content : JSON.stringify(content));
  }

  run(...words) {
    const log = openSync(join(this.path, "output"), "a");
    const child = spawn(BINARY, words, { cwd: this.path, stdio: ["ignore", log, log] });
    this.#children.push(child);
    return child;
  }

  output() {
    return readFileSync(join(this.path, "output"), "utf8");
  }
}

async function kill(child) {
  if (child.kill("SIGKILL")) await once(child, "exit");
}

class Node {
  #words;
  #child;

  constructor(workspace, port, words) {
    this.workspace = workspace;
    this.url = `http://127.0.0.1:${port}`;
    this.#words = [...words, "--config", "settings.yaml"];
  }

  async start() {
    this.#child = this.workspace.run(...this.#words);
    await until(() => this.fetch("/ready")).catch(() => {
      throw new Error(`${this.url} did not become ready:\n${this.workspace.output()}`);
    });
    return this;
  }

  kill() {
    return kill(this.#child);
  }

  async fetch(path, init) {
    const response = await fetch(this.url + path, { ...init, signal: AbortSignal.timeout(PATIENCE) });
    if (!response.ok) throw new Error(`${path}: ${response.status} ${await response.text()}`);
    return response;
  }

  /** Stores `lines` in one stream, `gap` milliseconds apart, the last at `end`. */
  async push(stream, lines, { end = Date.now(), gap = 1, headers } = {}) {
    const values = lines.map((line, index) => [`${Math.round(end - (lines.length - 1 - index) * gap)}000000`, line]);
    const body = JSON.stringify({ streams: [{ stream, values }] });
    await this.fetch("/loki/api/v1/push", {
      method: "POST",
      body,
      headers: { "content-type": "application/json", ...headers },
    });
  }
}

/** `logboom serve`, with `tokens` if there are any. */
export async function serve(scope, settings = {}, tokens) {
  const [workspace, [port]] = [new Workspace(scope), await freePorts(1)];
  if (tokens) workspace.write("tokens.yaml", { tokens });
  workspace.write("settings.yaml", { ...settings, ...(tokens && { auth: { tokensFile: "tokens.yaml" } }) });
  return new Node(workspace, port, ["serve", "--listen", `127.0.0.1:${port}`]).start();
}

/** A whole cluster with three copies, as a map from names to nodes. */
export async function cluster(scope, { ingesters = 3, stores = 3, settings = {} } = {}) {
  const [workspace, ports] = [new Workspace(scope), await freePorts(2 * (ingesters + stores))];
  const address = () => `127.0.0.1:${ports.pop()}`;
  const tier = (role, length) =>
    Array.from({ length }, (_, at) => ({
      name: `${role}-${at}`,
      role,
      zone: "abc"[at % 3],
      http: address(),
      grpc: address(),
    }));
  const members = [...tier("ingester", ingesters), ...tier("store", stores)];
  workspace.write("topology.yaml", { cluster: "demo", replicationFactor: 3, members });
  workspace.write("settings.yaml", settings);
  const start = ({ name, role, http }) =>
    new Node(workspace, http.split(":")[1], [
      role,
      "--name",
      name,
      "--topology",
      "topology.yaml",
      "--data-dir",
      name,
    ]).start();
  const nodes = await Promise.all(members.map(start));
  for (const node of nodes) {
    await until(async () => {
      const status = await (await node.fetch("/admin/v1/status")).json();
      if (!status.writable || status.members.some(({ report }) => report?.phase !== "Whole"))
        throw new Error(JSON.stringify(status));
    });
  }
  return Object.fromEntries(members.map(({ name }, at) => [name, nodes[at]]));
}

/** A reverse proxy that serves `node` under `prefix` and nothing else, and rewrites `Host`. Returns its address there. */
export async function proxy(scope, node, prefix) {
  const server = createServer((asked, answer) => {
    if (!asked.url.startsWith(`${prefix}/`)) return answer.writeHead(404).end();
    const headers = { ...asked.headers, host: new URL(node.url).host, "x-forwarded-for": "127.0.0.1" };
    const passed = request(node.url + asked.url.slice(prefix.length), { method: asked.method, headers }, (reply) => {
      reply.pipe(answer.writeHead(reply.statusCode, reply.headers));
    });
    asked.pipe(passed.on("error", () => answer.destroy()));
    answer.on("close", () => passed.destroy());
  });
  await once(server.listen(0, "127.0.0.1"), "listening");
  scope.after(() => server.close().closeAllConnections());
  return `http://127.0.0.1:${server.address().port}${prefix}`;
}
