//! The stages that extract, rename and remove labels, and those that rewrite a line without a template.

use crate::harness::{parsed, process, show};

fn check(cases: &[(&str, &str, &str)]) {
    for (pipeline, line, want) in cases {
        assert_eq!(parsed(pipeline, line), *want, "{pipeline} on {line}");
    }
}

#[test]
fn json_flattens_objects() {
    check(&[
        ("| json", r#" { "a" : "x" , "b":1.50e3, "c":true } "#, "a=x b=1.50e3 c=true"),
        ("| json", r#"{"a":{"b":{"c":1},"d":2},"e":3}"#, "a_b_c=1 a_d=2 e=3"),
        ("| json", r#"{"a":[1,{"b":"]"}],"n":null,"o":{},"z":""}"#, "z="),
        ("| json", r#"{"a":"q\"\\\/\t\u00e9\ud83d\ude00\ud83d!\q"}"#, "a=q\"\\/\té😀\u{fffd}!\\q"),
        ("| json", r#"{" a.b-c ":1,"9é":2,"":3,"x":{"1":4},"\u0041":5}"#, "A=5 _9_=2 a_b_c=1 x_1=4"),
        ("| json", r#"{"a":1,"a":2}"#, "a=1"),
        ("| json", r#"{"app":"other"}"#, "app_extracted=other"),
        ("| json", r#"{"__error__":"x"}"#, "__error___extracted=x"),
        ("| json", r#"{"a":1,"b":oops,"c":3}"#, "__error__=JSONParserErr a=1"),
        ("| json", r#"{"a":"cut"#, "__error__=JSONParserErr"),
        ("| json", "[1]", "__error__=JSONParserErr"),
        ("| json", "", "__error__=JSONParserErr"),
        ("| json", &r#"{"a":"#.repeat(100_000), "__error__=JSONParserErr"),
        ("| json | logfmt | drop __error__", "a=1", "a=1"),
        ("| json | logfmt", r#"{"a":"b c=d"}"#, "a=b c=d"),
    ]);
    assert_eq!(parsed("| json", b"{\"k\xff\":\"v\xff\"}"), "k_=v\u{fffd}");
}

#[test]
fn a_string_ends_at_its_quote_whatever_its_length() {
    for length in 0..60 {
        let text: String = "#]!é".chars().cycle().take(length).collect();
        assert_eq!(parsed("| json", format!(r#"{{"a":"{text}","b":"{text}\""}}"#)), format!("a={text} b={text}\""));
    }
}

#[test]
fn json_follows_paths() {
    let line = r#"{"a":{"b":[10,{"c":"x\n"}],"odd key":true},"n":null,"s":"t"}"#;
    check(&[
        ("| json s", line, "s=t"),
        ("| json v=`a.b[0]`, w=`a.b[1].c`", line, "v=10 w=x\n"),
        (r#"| json v=`a["odd key"]`, w=`["s"]`"#, line, "v=true w=t"),
        ("| json v=`a.b`", line, r#"v=[10,{"c":"x\n"}]"#),
        ("| json n, u=`a.b[2]`, v=`s.x`, w=`a[0]`", line, "n= u= v= w="),
        ("| json app=`s`", line, "app_extracted=t"),
        ("| json v=`[1]`", "[1,2]", "v=2"),
        ("| json v", "text", "__error__=JSONParserErr"),
    ]);
}

#[test]
fn logfmt_reads_pairs() {
    check(&[
        ("| logfmt", "a=1\tb=\"x \\\"y\\\"\"  c=/p?q", r#"a=1 b=x "y" c=/p?q"#),
        ("| logfmt", r#"bare empty= quoted="" a=1 a=2"#, "a=1"),
        ("| logfmt", r#"=x a=b=c d=e"f g"h=1 ok=1 u="open z=1"#, "ok=1"),
        ("| logfmt", "a.b=1 2x=2 é=3", "_=3 _2x=2 a_b=1"),
        ("| logfmt --keep-empty", "bare empty= a=1", "a=1 bare= empty="),
        ("| logfmt --strict", "a=1 bare b=2", "a=1 b=2"),
        ("| logfmt --strict", "a=1 =x b=2", "__error__=LogfmtParserErr a=1"),
        ("| logfmt --keep-empty --strict", r#"a b="x"#, "__error__=LogfmtParserErr a="),
        ("| logfmt x=`a.b`, c, missing, d_e", "a.b=1 c=2 other=3 d-e=4", "c=2 d_e=4 missing= x=1"),
        ("| logfmt | line_format `a=2 b=3` | logfmt", "a=1", "a=1 b=3"),
    ]);
}

#[test]
fn pattern_and_regexp_capture() {
    check(&[
        ("| pattern `<a> - <_> [<b>]`", "1.1 - me [now] rest", "a=1.1 b=now"),
        ("| pattern `<a> <b>`", "x y z", "a=x b=y z"),
        ("| pattern `at <a>`", "not at x", ""),
        ("| pattern `<a>,<b>;<c>`", "1,2", "a=1 b=2"),
        ("| pattern `<a>,<b>`", ",", "a= b="),
        ("| pattern `<<a>> <1> <b>`", "<x> <1> y", "a=x b=y"),
        ("| pattern `<app>`", "x", "app_extracted=x"),
        (r"| regexp `(?P<a>\d+) (\w) (?<b>\w+)`", "x 12 y zz 34 y w", "a=12 b=zz"),
        ("| regexp `(?P<a>x)?(?P<b>y)`", "y", "a= b=y"),
        ("| regexp `(?P<a>x)`", "y", ""),
        (&format!("| regexp `^{}(?P<z>.*)`", r#"(\S+|"[^"]*") "#.repeat(60)), &("x ".repeat(60) + "end"), "z=end"),
    ]);
}

#[test]
fn unpack_and_decolorize_rewrite_the_line() {
    for (pipeline, line, want_line, want_labels) in [
        ("| unpack", r#"{"pod":"p","n":1,"_entry":"a \"b\"","app":"x"}"#, r#"a "b""#, "app_extracted=x pod=p"),
        ("| unpack | json", r#"{"_entry":"{\"a\":1}"}"#, r#"{"a":1}"#, "a=1"),
        ("| unpack", r#"{"pod":"p"}"#, r#"{"pod":"p"}"#, ""),
        ("| unpack", r#"{"_entry":"x","#, r#"{"_entry":"x","#, "__error__=JSONParserErr"),
        ("| decolorize", "\x1b[1;31mred\x1b[0m\x1b(B \x1b]8;;url\x1b\\link\x1b]8;;\x07", "red link", ""),
        ("| decolorize", "cut \x1b[3", "cut \x1b[3", ""),
        ("| decolorize", "plain", "plain", ""),
    ] {
        assert_eq!(process(pipeline, line, "").unwrap().line, want_line.as_bytes(), "{pipeline} on {line:?}");
        assert_eq!(parsed(pipeline, line), want_labels, "{pipeline} on {line:?}");
    }
}

#[test]
fn labels_keep_their_kind_and_no_name_appears_twice() {
    for (pipeline, metadata, want) in [
        ("", "m=1", "app=shop / m=1 / "),
        ("", "app=m", "app=shop / app_extracted=m / "),
        ("| logfmt a", "a=m", "app=shop / a=m / a_extracted=1"),
        ("| logfmt app", "app=m", "app=shop /  / app_extracted=p"),
        ("| logfmt | drop app, m, a", "m=1", " /  / app_extracted=p b=2"),
        ("| drop app | logfmt app", "", " /  / app_extracted=p"),
        ("| logfmt a, b | drop a=`2`, b=~`2|3`", "", "app=shop /  / a=1"),
        ("| logfmt | keep m, a, b=`3`", "m=1 n=2", " / m=1 / a=1"),
        ("| json | keep app | drop __error_details__", "", "app=shop /  / __error__=JSONParserErr"),
        ("| label_format x=app, y=m, z=missing", "m=1", " /  / x=shop y=1"),
        ("| label_format app=m", "m=1", " /  / app=1"),
        ("| label_format app=app", "", " /  / app=shop"),
        ("| label_format app=`{{.m}}`, m=`{{.app}}`", "m=1", " /  / app=1 m=shop"),
        ("| label_format x=m, y=`{{.x}}!`", "m=1", "app=shop /  / x=1 y=1!"),
        (
            "| label_format x=`{{div 1 0}}`, y=`1` | drop __error_details__",
            "",
            "app=shop /  / __error__=TemplateFormatErr y=1",
        ),
    ] {
        let output = process(pipeline, "a=1 b=2 app=p", metadata).unwrap();
        assert_eq!([output.stream, output.metadata, output.parsed].map(|it| show(&it)).join(" / "), want, "{pipeline}");
    }
}

#[test]
fn a_line_with_endless_labels_is_marked_and_kept() {
    let many: String = (0..3000).map(|n| format!("k{n}=1 ")).collect();
    let members: String = (0..500).map(|n| format!(r#""{n}":1,"#)).collect();
    let large = format!(r#"{{"{}":{{{members}"z":1}}}}"#, "k".repeat(100_000));
    for (pipeline, line) in [("| logfmt", many), ("| json", large), ("| logfmt", "a=1 ".repeat(3000))] {
        let output = process(pipeline, &line, "").unwrap();
        assert_eq!((output.parsed.get("__error__"), output.line.len()), (Some("LabelLimitErr"), line.len()));
        assert!(output.parsed.len() < 2100 && output.parsed.memory_bytes() < 9 << 20);
    }
}
