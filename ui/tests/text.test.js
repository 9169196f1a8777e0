// The modules that need no browser.

import assert from "node:assert/strict";
import { test } from "node:test";
import { bytes, duration } from "../src/format.js";
import { complete, stepsOver } from "../src/logql/complete.js";
import { countBy, isMetric, soughtPatterns, syntaxError, withFilter } from "../src/logql/query.js";
import { tokenize } from "../src/logql/tokens.js";
import { parseAnsi } from "../src/logs/ansi.js";
import { csv } from "../src/logs/csv.js";
import { fieldsOf } from "../src/logs/fields.js";
import { parseTime, timeTicks } from "../src/time.js";

/** Checks that `run` gives the last item of each case for the items before it. */
function table(run, cases) {
  for (const one of cases) assert.deepEqual(run(...one.slice(0, -1)), one.at(-1), JSON.stringify(one));
}

test("every beginning of a query is split into tokens that add up to it", () => {
  const query = 'sum by (a) (rate({a="x\\"}", b=~`\\d`} |~ "😀" # note\n | json | c>=1.5s [5m]))';
  for (let end = 0; end <= query.length; end++) {
    assert.equal(
      tokenize(query.slice(0, end))
        .map(({ text }) => text)
        .join(""),
      query.slice(0, end),
    );
  }
  table(isMetric, [
    ["(({a='b'}))", false],
    ["# {\nrate({a='b'}[1m])", true],
    ["1 + 1", true],
  ]);
});

test("a filter goes where its field lives, and its value cannot change the query's shape", () => {
  table(
    (query, name, value, source, operator) => withFilter(query, { name, value, source }, operator),
    [
      ['{a="}"} |= "x"', "b", "1", "stream", "=", '{a="}", b="1"} |= "x"'],
      ['{a=~".+", b="1"}', "a", "2", "stream", "=", '{a="2", b="1"}'],
      ['{a="1"} | label_format a=b', "a", "2", "stream", "=", '{a="1"} | label_format a=b | a="2"'],
      ['{a="1"} # why', "b", "1", "attached", "!=", '{a="1"} # why\n| b!="1"'],
      ['{a="1"}', "b", '"} or `\\\n', "logfmt", "=", '{a="1"} | logfmt | b="\\"} or `\\\\\\n"'],
      ['{a="1"} | b = "1"', "b", "1", "attached", "=", '{a="1"} | b = "1"'],
    ],
  );
  table(
    (query) => countBy(query, { name: "x", source: "attached" }, "1m"),
    [
      ['{a="1"} |= "|"', 'sum by (x) (count_over_time({a="1"} |= "|" [1m]))'],
      ['{a="1"} | json', 'sum by (x) (count_over_time({a="1"} | json | drop __error__, __error_details__ [1m]))'],
    ],
  );
});

test("only positive line filters are marked, and no regex that could hang the page", () => {
  table(
    (query) => soughtPatterns(query).map(String),
    [
      ['{a=~"b"} |= "1.5" or `x` != "y" or "z" | c="d"', ["/1\\.5/g", "/x/g"]],
      ['{a="b"} |~ "(?i)(?P<n>e+)"', ["/(?<n>e+)/gi"]],
      ['{a="b"} |~ "(a+)+$" |~ ".*.*.*x" |~ "(?U)a" |= ""', []],
    ],
  );
  assert.deepEqual(syntaxError("a\n😀 b", "parse error at line 2, col 3: no\n"), { at: 5, reason: "no" });
});

test("suggestions depend on the place of the caret", async () => {
  const labels = async ({ name, query }) => (name ? [query ?? "a.b", "ba"] : ["app", "zone"]);
  const vocabulary = { labels, fields: () => new Map([["status", ["500"]]]) };
  for (const [text, want] of [
    ["{z^", ['zone=""}']],
    ['{z^="a"}', ["zone"]],
    ['{app="b^"}', ['"ba"', '"a.b"']],
    ['{app=~"a.^', ['"a\\\\.b"}']],
    ['{zone="x", app="z^"}', ['"{zone=\\"x\\"}"']],
    [
      '{app="a"} | ^',
      "json logfmt pattern regexp unpack line_format label_format drop keep decolorize unwrap status".split(" "),
    ],
    ['{app="a"} | status=^', ['"500"']],
    ['{app="a"} |= "^"', []],
    ["sum by (s^", ["status"]],
    ["sum(bytes_r^", ["bytes_rate()"]],
  ]) {
    const { suggestions } = await complete(text.replace("^", ""), text.indexOf("^"), vocabulary);
    assert.deepEqual(
      suggestions.map(({ insert }) => insert),
      want,
      text,
    );
  }
  table(
    (text, char) => stepsOver(text.replace("^", ""), text.indexOf("^"), char),
    [
      ['{a="b^"}', '"', true],
      ['{a="b"^}', "}", true],
      ['{a="^}"}', "}", false],
      ["sum(rate(^)", ")", false],
    ],
  );
});

test("fields have the names that LogQL gives them", () => {
  const fields = (line) =>
    fieldsOf({ labels: { app: "a" }, line }, new Set(["app"]))
      .slice(1)
      .map(({ name, value }) => `${name}=${value}`);
  table(fields, [
    ['{"a":{"b-c":"x"},"1st":true,"list":[1],"none":null,"app":"b"}', ["a_b_c=x", "_1st=true", "app_extracted=b"]],
    ['{"app":"a","constructor":"c"}', ["constructor=c"]],
    ['{"cut":', []],
    ['GET a=1 b="x \\"y\\" z=2" a=2 empty= bad=a=b', ["a=1", 'b=x "y" z=2']],
  ]);
});

test("escape sequences become styles or nothing", () => {
  const runs = (line) => {
    const { text, styled } = parseAnsi(line);
    return [text, ...styled.map(({ start, end, css }) => `${text.slice(start, end)}:${Object.keys(css)}`)];
  };
  table(runs, [
    ["\x1b[1;31ma\x1b[22mb\x1b[mc", ["abc", "a:font-weight,color", "b:color"]],
    ["\x1b[38;5;1;4ma\x1b[0;48;2;1;2;3mb", ["ab", "a:color,text-decoration", "b:background"]],
    ["\x1b[2J\x1b]8;;http://example.com\x07a\x1b]8;;\x1b\\", ["a"]],
  ]);
});

test("a spreadsheet runs no cell of an export", () => {
  assert.deepEqual(csv([["=1+1", 'a"\nb', -1]]), [`"'=1+1","a""\nb",-1\r\n`]);
});

test("times and sizes are read and written as people do", () => {
  table(
    (text) => parseTime(text, 1e12, true),
    [
      ["now-90m", 1e12 - 5_400_000],
      ["now-999y", 0],
      ["1970-01-02 00:00:01.5", 86_401_500],
      ["1970-01-01T02:00+01:00", 3_600_000],
      ["2030-13-01", NaN],
      ["9999-01-01", NaN],
    ],
  );
  const labels = timeTicks({ start: 82_000_000, end: 91_000_000 }, 3, true).map(({ label }) => label);
  assert.deepEqual(labels, ["23:00", "1970-01-02", "01:00"]);
  table(bytes, [
    [0, "0 B"],
    [1023, "1023 B"],
    [1536, "1.5 KiB"],
    [4 * 2 ** 20, "4 MiB"],
  ]);
  table(duration, [
    [12, "12ms"],
    [1500, "1.5s"],
    [60_000, "1m"],
    [90_061_000, "1d 1h"],
  ]);
});
