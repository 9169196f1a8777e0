//! Canonical text, the wording and place of errors, and the limits on a query's size.

use logboom_logql::{LogQuery, MAX_QUERY_BYTES, Query, Selector, parse, parse_trusted};
use logboom_model::{Labels, Metadata, Timestamp};

use crate::harness::{AMPLE, entry, evaluate, grid};

#[test]
fn queries_have_one_canonical_text() {
    for (text, want) in [
        ("(( {a=`b`,c!~\"d\"} ))  # note\n", r#"{a="b", c!~"d"}"#),
        (r##"{a="#\a\101\x41\u00e9\U0001F600\t\\\"\u0085"}|="\xff""##, r##"{a="#\x07AAé😀\t\\\"\u0085"} |= "\xff""##),
        ("{a=`b`}|=`x`OR ip(`::1`)!~`\\d`|>`<_>`", r#"{a="b"} |= "x" or ip("::1") !~ "\\d" |> "<_>""#),
        ("{a=`b`}|JSON a,b=`b`,c=`d.e`!=`x`", r#"{a="b"} | json a, b, c="d.e" != "x""#),
        ("{a=`b`}|logfmt --keep-empty --strict a", r#"{a="b"} | logfmt --strict --keep-empty a"#),
        ("{a=`b`}|a=1,b>2KB (c<-1h or d!=ip(`::1`))", r#"{a="b"} | a == 1 and b > 2KB and (c < -1h or d!=ip("::1"))"#),
        ("{a=`b`}|drop a,b!=`x`|keep c|unpack", r#"{a="b"} | drop a, b!="x" | keep c | unpack"#),
        ("{a=`b`}|label_format a=b,c=`{{.d}}`", r#"{a="b"} | label_format a=b, c="{{.d}}""#),
        ("rate({a=`b`}[90m]offset 2.5h|=`x`)", r#"rate({a="b"} |= "x" [1h30m] offset 2h30m)"#),
        ("rate((({a=`b`}|json)[1w] offset -1us))", r#"rate({a="b"} | json [7d] offset -1000ns)"#),
        ("rate(({a=`b`}|unwrap bytes)[1s])", r#"rate({a="b"} | unwrap bytes [1s])"#),
        ("rate({a=`b`}[1s]|unwrap bytes(b)|c=`d`)", r#"rate({a="b"} | unwrap bytes(b) | c="d" [1s])"#),
        (
            "SUM(rate({a=`b`}|drop __error__[21600s]))BY(z,sum,z)",
            r#"sum by (sum, z) (rate({a="b"} | drop __error__ [6h]))"#,
        ),
        ("((1+2))*(3^(4^5))-(6-1e300)", "(1 + 2) * 3 ^ 4 ^ 5 - (6 - 1e300)"),
        ("(2^3)^+.5", "(2 ^ 3) ^ 0.5"),
        ("vector(1)>bool on(a)group_left vector(2)", "vector(1) > bool on (a) group_left () vector(2)"),
    ] {
        assert_eq!(parse(text).unwrap().to_string(), want, "{text}");
        assert_eq!(parse(want).unwrap().to_string(), want);
    }
}

#[test]
fn errors_point_at_the_place() {
    // The error is expected at the ‸.
    for (marked, want) in [
        ("‸", "expected a selector in braces, a function or a number, found the end of the query"),
        ("‸error", r#"found "error""#),
        ("{a=`é`,\n  ‸é}", "expected a label name"),
        ("{a=`é` ‸b=`c`}", r#"expected "," or "}", found "b""#),
        ("{a‸.b=`c`}", "expected =, !=, =~ or !~"),
        ("{a=‸'b'}", "expected a string in double quotes or backticks"),
        ("{a=‸\"b}", "the string is not closed"),
        (r#"{a="b‸\d"}"#, "unknown escape sequence"),
        (r#"{a="‸\400"}"#, "unknown escape sequence"),
        (r#"{a=‸"\xff"}"#, "not valid UTF-8"),
        ("‸{}", "rejects the empty value"),
        ("rate(‸{a=``, b!=`x`, c=~`.*`}[1m])", "rejects the empty value"),
        ("{a=~‸`a)|(b`}", "invalid regex: unopened group"),
        ("S |~ ‸`(?=a)`", "look-around"),
        (r"S |~ ‸`(a)\1`", "backreferences"),
        ("S |~ ‸`(?x)a`", "the only flags"),
        ("S |~ ‸`a{1001}`", "above 1000"),
        ("S |~ ‸`[a`", "unclosed character class"),
        ("S |~ ‸`((a{1000}){1000}){1000}`", "the regex is too large"),
        ("S |~ ‸ip(`::1`)", "expected a string"),
        ("S |= ip(‸`1.1.1.9-1.1.1.1`)", "expected an IP address"),
        ("S |= ip(‸`1.1.1.1/33`)", "expected an IP address"),
        ("S |> ‸`<a>`", "only capture is <_>"),
        ("S | pattern ‸`<_>`", "needs a capture"),
        ("S | pattern ‸`<a><b>`", "some text between"),
        ("S | pattern ‸`<a> <a>`", "appears twice"),
        ("S | regexp ‸`(a)`", "needs a named group"),
        ("S | regexp ‸`(?P<a>x)(?P<a>y)`", "duplicate capture group name"),
        ("S | json a=‸`b..c`", "invalid JSON path"),
        ("S | ‸`x`", "expected a stage or a label filter, found a string"),
        ("S | jsno‸", "expected a comparison"),
        ("S | a == ‸`b`", "expected a number, a duration or a size"),
        ("S | a = ‸b", "expected a string, a number"),
        ("S | a > ‸0x10", "expected a number"),
        ("S | a=1 ‸json", "not a keyword"),
        ("S | label_format a=b, ‸a=c", "twice"),
        ("S | label_format ‸__error__=a", "cannot set __error__"),
        ("S ‸| unwrap a", "needs a function"),
        ("S‸[5m]", "needs a function"),
        ("S ‸+ 1", "the end of the query"),
        ("sum(‸S)", "found a log query"),
        ("sum(‸1)", "found a number"),
        ("rate(S‸)", "expected a range such as [5m]"),
        ("rate(S[‸1.5h])", "whole units"),
        ("rate(S[‸0s])", "above zero"),
        ("rate(S[‸300y])", "expected a duration"),
        ("rate(S[1m] | unpack ‸offset 1m)", r#"expected ")""#),
        ("‸count_over_time(S | unwrap a [1m])", "takes no unwrap"),
        ("‸sum_over_time(S[1m])", "needs values"),
        ("‸rate(S[1m]) by (a)", "takes no grouping"),
        ("quantile_over_time(‸S | unwrap a [1m])", "expected a number"),
        ("‸topk(0, vector(1))", "a whole number above zero"),
        ("‸topk(1.5, vector(1))", "a whole number above zero"),
        ("‸sort by (a) (vector(1))", "takes no grouping"),
        ("‸-vector(1)", "expected a number"),
        ("‸1e999", "expected a number"),
        ("vector(1) ‸or 1", "needs series on both sides"),
        ("1 ‸+ bool 1", "bool belongs to comparisons"),
        ("vector(1) ‸and on () group_left vector(1)", "takes no group_left"),
        ("label_replace(vector(1), ‸`a-b`, ``, ``, ``)", "not a valid label name"),
    ] {
        let marked = marked.replace('S', "{a=`b`}");
        let before = marked.split('‸').next().unwrap();
        let (line, column) = (before.split('\n').count(), before.rsplit('\n').next().unwrap().chars().count() + 1);
        let error = parse(&marked.replace('‸', "")).unwrap_err().to_string();
        let placed = error.starts_with(&format!("parse error at line {line}, col {column}: "));
        assert!(placed && error.contains(want), "{marked}: {error}");
    }
}

#[test]
fn only_logboom_itself_selects_every_stream() {
    for (filter, line, want) in
        [(None, "", true), (Some(("a\"`.", false)), "a\"`x", false), (Some(("a\"`.", true)), "a\"`x", true)]
    {
        let text = LogQuery::everything(filter).unwrap().to_string();
        let Ok(Query::Log(query)) = parse_trusted(&text) else { panic!("{text}") };
        assert!(parse(&text).is_err() && query.selector().matches(&Labels::default()));
        assert_eq!(
            query.runner().process(Timestamp(0), line.as_bytes(), Metadata::default()).is_some(),
            want,
            "{text}"
        );
    }
    assert!(LogQuery::everything(Some(("(", true))).is_err());
    assert_eq!(Selector::all().to_string(), "{}");
}

fn wrapped(open: &str, inner: &str, close: &str, depth: usize) -> String {
    [&open.repeat(depth), inner, &close.repeat(depth)].concat()
}

#[test]
fn oversized_queries_are_refused() {
    let piped = |stage: &str, count| format!("{{a=`b`}} {}", stage.repeat(count));
    for (text, want) in [
        (piped(" ", MAX_QUERY_BYTES), "the limit is 131072"),
        (wrapped("(", "{a=`b`}", ")", 50_000), "nests more than 64"),
        (wrapped("(", "1", ")", 50_000), "nests more than 64"),
        (wrapped("sum(", "vector(1)", ")", 20_000), "nests more than 64"),
        (format!("rate({}", "(".repeat(50_000)), "nests more than 64"),
        (format!("{{a=`b`}} | {}", "(".repeat(50_000)), "nests more than 64"),
        ("2^".repeat(50_000), "nests more than 64"),
        ("1+".repeat(50_000), "more than 256 operators"),
        (["rate({a=`b`}[1m])"; 65].join("+"), "more than 64 range aggregations"),
        (piped("|json", 2000), "more than 1024 stages"),
        (format!("{{a=`b`}} | regexp `(?P<a>a){}`", "(.)".repeat(5000)), "the regex is too large"),
        (piped("|~`a.`", 200), "more than 128 regexes"),
        (piped(r"|~`\pL{100}`", 100), "the regex is too large"),
        (format!("{{a=~`{}`}}", ".".repeat(40_000)), "longer than 32768 bytes"),
        (format!("{{a=~`{}`}}", r"\pL".repeat(200)), "more than 128 Unicode classes"),
        (format!("{{a=~`{}`}}", wrapped("(", "a", ")", 5000)), "nested"),
    ] {
        let error = parse(&text).map(drop).unwrap_err();
        assert!(error.message.contains(want), "{text:.60}: {error}");
    }
}

#[test]
fn the_largest_queries_fit_a_small_stack() {
    let regex = wrapped("(a", "b", ")*", 20);
    let template = wrapped("{{if 1}}", &format!(r#"{{{{count "{regex}" .a}}}}"#), "{{end}}", 32);
    let json = wrapped("[", "", "]", 120);
    let call = wrapped("(print ", &format!(r#"(fromJson "{json}")"#), ")", 31);
    let leaf = format!("rate({{a=`b`}} | line_format `{template}{{{{{call}}}}}` [1m])");
    let values: Vec<_> = (0..15_000).map(|n| format!("p{n}")).collect();
    let queries = [
        wrapped("sum(", &leaf, ")", 63) + &"+1".repeat(256),
        wrapped("label_replace(", &leaf, ",`a`,``,``,``)", 64),
        wrapped("1+(", &leaf, ")", 32),
        format!("rate({{a=`b`}} | {} [1m])", wrapped("(a=`b` a=`c` or ", "a=`b`", ")", 64)),
        format!("rate({{a=~`b|{}`}}[1m])", values.join("|")),
        format!("rate({{a=`b`}} != `{}` [1m])", "\x01".repeat(MAX_QUERY_BYTES - 30)),
    ];
    let run = move || {
        for text in queries {
            let canonical = parse(&text).unwrap_or_else(|error| panic!("{text:.60}: {error}")).to_string();
            let Ok(Query::Metric(query)) = parse_trusted(&canonical) else { panic!("{canonical:.60}") };
            assert_eq!(evaluate(&query, &grid(1, 1, 1), &[entry(1, "a=b", "")], AMPLE).unwrap().len(), 1);
        }
    };
    std::thread::Builder::new().stack_size(1 << 20).spawn(run).unwrap().join().unwrap();
}
