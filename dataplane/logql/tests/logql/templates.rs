//! The templates of `line_format` and `label_format`.

use logboom_logql::LogQuery;

use crate::harness::process;

const LINE: &str = r#"s="Hello world" n=42 f=2.5 j="{\"l\":[1,\"b\"],\"m\":{\"y\":null,\"x\":true}}""#;
const FAILS: &str = "TemplateFormatErr";

fn check(cases: &[(&str, &str)]) {
    for (template, want) in cases {
        let output = process(&format!("| logfmt | line_format `{template}`"), LINE, "").unwrap();
        let line = String::from_utf8_lossy(&output.line);
        assert_eq!(output.parsed.get("__error__").unwrap_or(&line), *want, "{template}: {:?}", output.parsed);
        assert!(*want != FAILS || line == LINE, "a failure leaves the line alone");
    }
}

#[test]
fn actions_follow_go() {
    check(&[
        ("", ""),
        ("{{.app}}: {{ .s }}{{.missing}} } {", "shop: Hello world } {"),
        ("a \n {{- .n -}} \t b {{-3}}", "a42b -3"),
        ("a{{/* }} */}}b {{- /* c */ -}} c", "abc"),
        (r#"{{"}}\n"}}{{'a'}} {{0x10}} {{1.50}} {{1e6}} {{true}}"#, "}}\n97 16 1.5 1e+06 true"),
        (r#"{{.s | lower | replace "o" "0" | printf "%s!"}}"#, "hell0 w0rld!"),
        ("{{add (mul .n 2) (len .s)}}", "95"),
        ("{{if .missing}}a{{else if .n}}b{{else}}c{{end}}", "b"),
        ("{{if 0}}a{{else}}c{{end}}{{if false}}d{{end}}", "c"),
        ("{{with .s}}{{.}} {{$.n}}{{end}}", "Hello world 42"),
        ("{{with .missing}}a{{else with $v := .n}}{{.}}{{$v}}{{end}}", "4242"),
        ("{{$x := 1}}{{if true}}{{$x := 2}}{{$x}}{{end}}{{$x}}{{if true}}{{$x = 3}}{{end}}{{$x}}", "213"),
        ("{{range $i, $v := (fromJson .j).l}}{{$i}}={{$v}}{{.}};{{end}}", "0=11;1=bb;"),
        ("{{range $k, $v := .}}{{$k}} {{end}}", "app f j n s "),
        ("{{range $v := 9}}{{if eq $v 1}}{{continue}}{{else if eq . 3}}{{break}}{{end}}{{.}}{{end}}", "02"),
        ("{{range (fromJson .j).none}}a{{else}}b{{end}}", "b"),
        ("{{range .s}}{{end}}", FAILS),
        (r#"{{$x := 1}}{{template "t" .n}}{{$x}}{{define "t"}}{{$x := 2}}{{.}} {{$}} {{end}}"#, "42 42 1"),
        (r#"{{block "t" .}}{{.n}}{{end}}{{template "t" .}}{{block "u"}}!{{end}}"#, "4242!"),
        (r#"{{template "missing"}}"#, FAILS),
        (r#"{{html "<a b='&'>"}} {{js "a='\n'"}}"#, r"&lt;a b=&#39;&amp;&#39;&gt; a\u003D\'\u000A\'"),
        (&format!(r#"{{{{block "t"}}}}{}{{{{template "t"}}}}{}"#, "{{if 1}}".repeat(30), "{{end}}".repeat(31)), FAILS),
        (
            "{{fromJson .j}} {{(fromJson .j).m.x}} {{(fromJson .s).x}}",
            "map[l:[1 b] m:map[x:true y:<nil>]] true <no value>",
        ),
        ("{{.s.x}}", FAILS),
        (
            r#"{{and .n .s}},{{and .missing (div 1 0)}},{{or .missing "x" (div 1 0)}},{{1 | or 0}},{{not .n}}"#,
            "Hello world,,x,1,false",
        ),
        (
            r#"{{eq .n "1" "42"}} {{ne 1 1}} {{lt "a" "b"}} {{le 1 1.5}} {{gt (int .n) 5}} {{ge 1 2}}"#,
            "true false true true true false",
        ),
        ("{{eq .n 42}}", FAILS),
        (r#"{{index . "n"}} {{index (fromJson .j) "l" 1}} {{index .s 0}}"#, "42 b 72"),
        ("{{index (fromJson .j).l 2}}", FAILS),
        ("{{slice .s 6}} {{slice .s 1 3}} {{slice (fromJson .j).l 1}}", "world el [b]"),
        ("{{slice .s 3 1}}", FAILS),
        (r#"{{print 1 2 "a" 3}} {{println "a" "b"}}"#, "1 2a3 a b\n"),
        ("{{__line__ | trunc 3}}", "s=\""),
    ]);
}

#[test]
fn printf_follows_go() {
    check(&[
        (r#"{{printf "%5s|%-5s|%.2s|%5.1v|%q|%%" .n .n .s .s "a\"b"}}"#, r#"   42|42   |He|    H|"a\"b"|%"#),
        (
            r#"{{printf "%d %+d %05d %.3d %x %#X %o %b %c" 1 2 -3 4 255 255 8 5 233}}"#,
            "1 +2 -0003 004 ff 0XFF 10 101 é",
        ),
        (r#"{{printf "%f %6.2f %e %.1E" 1.5 3.14159 1234.5 0.00012}}"#, "1.500000   3.14 1.234500e+03 1.2E-04"),
        (
            r#"{{printf "%g %g %.3g %.3g %v" 100000.0 0.00001 1234.5 12.345 1234567.0}}"#,
            "100000 1e-05 1.23e+03 12.3 1.234567e+06",
        ),
        (r#"{{printf "%t %v %x" true nil "hi"}}"#, "true <nil> 6869"),
        (r#"{{printf "%d %s" .n}}"#, "%!d(string=42) %!s(MISSING)"),
        (r#"{{printf "%" 1}}"#, "%!(NOVERB)%!(EXTRA int=1)"),
        (r#"{{printf "%.70000f" 1.0 | trunc 4}}"#, "1.00"),
    ]);
}

#[test]
fn text_functions() {
    check(&[
        (r#"{{lower .s}} {{upper "é"}} {{title "a b-c d_e"}}"#, "hello world É A B-C D_e"),
        (
            r#"{{trim " a "}}|{{trimAll "$-" "-$a$b$"}}|{{trimPrefix "He" .s}}|{{trimSuffix "ld" .s}}"#,
            "a|a$b|llo world|Hello wor",
        ),
        (r#"{{replace "l" "L" .s}} {{repeat 3 "ab"}}"#, "HeLLo worLd ababab"),
        (r#"{{repeat -1 "a"}}"#, FAILS),
        (r#"{{indent 2 "a\nb"}}{{nindent 1 "c"}}"#, "  a\n  b\n c"),
        (r#"{{default "-" .missing}} {{.n | default "-"}}"#, "- 42"),
        ("{{trunc 4 .s}}|{{trunc -3 .s}}|{{trunc 99 .s}}", "Hell|rld|Hello world"),
        ("{{substr 1 3 .s}}|{{substr -1 2 .s}}|{{substr 6 -1 .s}}|{{substr 50 99 .s}}", "el|He|world|"),
        (
            r#"{{alignLeft 3 "é"}}|{{alignLeft 2 .s}}|{{alignRight 3 "é"}}|{{alignRight 2 .s}}|{{alignLeft -1 .n}}"#,
            "é  |He|  é|ld|42",
        ),
        (r#"{{contains "lo w" .s}} {{hasPrefix "H" .s}} {{hasSuffix "H" .s}}"#, "true true false"),
        (r#"{{regexReplaceAll "(l+)(?P<o>o?)" .s "<${1}|$o>"}}"#, "He<ll|o> wor<l|>d"),
        (r#"{{regexReplaceAll "" "éa" "-"}} {{regexReplaceAllLiteral "(l+)" .s "$1"}}"#, "-é-a- He$1o wor$1d"),
        (r#"{{.s | count "l|o"}}"#, "5"),
        (r#"{{b64enc "hi"}} {{b64dec "aGk="}}"#, "aGk= hi"),
        (r#"{{b64dec "?"}}"#, FAILS),
        (r#"{{urlencode "a b+é/~"}} {{urldecode "a+b%2B%C3%A9"}} {{urlquery "&"}}"#, "a+b%2B%C3%A9%2F~ a b+é %26"),
        (r#"{{ToLower "A"}}{{ToUpper "b"}} {{Replace .s "l" "" 2}} {{Replace .s "l" "" -1}}"#, "aB Heo world Heo word"),
        (r#"{{Trim "-a-" "-"}} {{TrimLeft "-a-" "-"}} {{TrimRight "-a-" "-"}} {{TrimSpace " a "}}"#, "a a- -a a"),
        (r#"{{TrimPrefix "aab" "a"}} {{TrimSuffix "abb" "b"}}"#, "ab ab"),
    ]);
}

#[test]
fn number_functions() {
    check(&[
        ("{{int .n}} {{int .f}} {{int .s}} {{float64 .f}}", "42 2 0 2.5"),
        ("{{add .n 1 2}} {{sub .n 2}} {{mul .n 2 2}} {{div -7 2}} {{mod .n 5}}", "45 40 168 -3 2"),
        ("{{max 1 .n 3}} {{min 1 .n}} {{maxf 1 .f}} {{minf 3 .f}}", "42 1 2.5 2.5"),
        ("{{div -9223372036854775808 -1}}", "-9223372036854775808"),
        ("{{mod 1 0}}", FAILS),
        ("{{addf 0.1 0.2}} {{subf .f 1 1}} {{mulf .f 3}} {{divf 1 3}}", "0.3 0.5 7.5 0.3333333333333333"),
        ("{{divf 1 0}}", FAILS),
        ("{{ceil .f}} {{floor .f}} {{round 3.14159 2}} {{round -2.7 0}} {{round 2.5 0 0.6}}", "3 2 3.14 -3 2"),
        (r#"{{bytes "2 KiB"}} {{duration "1m30s"}} {{duration_seconds "250ms"}}"#, "2048 90 0.25"),
        ("{{duration .n}}", FAILS),
    ]);
}

#[test]
fn time_functions() {
    check(&[
        ("{{__timestamp__}}", "2025-06-15 15:06:40.25 +0000 UTC"),
        (r#"{{__timestamp__ | date "2006-01-02T15:04:05.000Z07:00"}}"#, "2025-06-15T15:06:40.250Z"),
        (
            r#"{{date "Monday Mon January Jan 1/2/06 _2 002 3:4:5pm 03PM .999 -07" 86400}}"#,
            "Friday Fri January Jan 1/2/70  2 002 12:0:0am 12AM  +00",
        ),
        ("{{unixEpoch __timestamp__}} {{unixEpochMillis __timestamp__}}", "1750000000 1750000000250"),
        ("{{unixEpochNanos __timestamp__}}", "1750000000250000000"),
        ("{{__timestamp__.Unix}} {{__timestamp__.UnixMilli}}", "1750000000 1750000000250"),
        ("{{__timestamp__.UnixMicro}} {{__timestamp__.UnixNano}}", "1750000000250000 1750000000250000000"),
        (r#"{{__timestamp__.UTC.Format "15h"}} {{gt now (unixToTime "1000000000")}}"#, "15h true"),
        (r#"{{toDate "2006-01-02" "2021-11-02"}}"#, "2021-11-02 00:00:00 +0000 UTC"),
        (r#"{{toDate "20060102150405" "20211102030405"}}"#, "2021-11-02 03:04:05 +0000 UTC"),
        (r#"{{toDate "2006-01-02T15:04:05Z07:00" "1970-01-01T02:00:01.5+02:00" | unixEpochMillis}}"#, "1500"),
        (
            r#"{{(toDate "02/Jan/2006:15:04:05 -0700" "10/Oct/2000:13:55:36 -0730").Format "15:04 Z07:00"}}"#,
            "13:55 -07:30",
        ),
        (r#"{{toDate "Mon Jan _2 3:04PM MST 06" "Tue Mar  5 1:02PM UTC 24"}}"#, "2024-03-05 13:02:00 +0000 UTC"),
        (r#"{{toDate "2006 002" "2024 060" | date "Jan 2"}}"#, "Feb 29"),
        (r#"{{toDate "2006-01-02" "2021-02-30"}}"#, "0001-01-01 00:00:00 +0000 UTC"),
        (r#"{{toDateInZone "2006-01-02" "Europe/Berlin" "2021-07-01"}}"#, "2021-07-01 00:00:00 +0200 CEST"),
        (
            r#"{{unixToTime "19000" | date "2006"}} {{unixToTime "1750000000250" | unixEpochNanos}}"#,
            "2022 1750000000250000000",
        ),
        (r#"{{unixToTime "123"}}"#, FAILS),
        ("{{unixEpoch .s}}", FAILS),
    ]);
}

#[test]
fn runaway_templates_fail_only_their_line() {
    check(&[
        (r#"{{repeat 9223372036854775807 "ab"}}"#, FAILS),
        ("{{indent 9223372036854775807 .s}}", FAILS),
        ("{{alignRight 9223372036854775807 .s}}", FAILS),
        (r#"{{printf "%99999999999999999999999d" 1}}"#, FAILS),
        ("{{range 9223372036854775807}}{{end}}", FAILS),
        ("{{$x := .s}}{{range 100}}{{$x = print $x $x}}{{end}}", FAILS),
        (r#"{{$x := repeat 100000 "a"}}{{replace "" $x $x}}"#, FAILS),
        (r#"{{regexReplaceAll ".+" (repeat 100000 "a") (repeat 50000 "$0")}}"#, FAILS),
    ]);
    let long = "x".repeat(4 << 20);
    assert_eq!(
        process("| line_format `{{__line__ | upper}}`", &long, "").unwrap().line,
        long.to_uppercase().as_bytes()
    );
}

#[test]
fn bad_templates_are_refused() {
    for (template, want) in [
        ("{{.a", "expected }} at its end"),
        ("{{}}", r#"expected a value at "}}""#),
        ("{{(.a}}", r#"expected ) at "}}""#),
        ("{{.a.}}", r#"expected a name at "}}""#),
        ("{{1x}}", r#"expected a number at "1x}}""#),
        ("{{nope 1}}", "no function is called nope"),
        ("{{1 | upper 2}}", "upper cannot take 2 arguments"),
        ("{{print upper}}", "upper cannot take 0 arguments"),
        ("{{1 2}}", "only a function can take arguments"),
        ("{{if 1}}{{$x := 1}}{{end}}{{$x}}", "$x is not defined"),
        (r#"{{$x := 1}}{{define "t"}}{{$x}}{{end}}"#, "$x is not defined"),
        (r#"{{define "t"}}{{end}}{{define "t"}}{{end}}"#, r#""t" is defined twice"#),
        ("{{if 1}}", "if has no matching end"),
        ("{{end}}", "an end or an else has no block"),
        ("{{break}}", "break is outside a range"),
        ("{{/* a", "a comment is not closed"),
        ("{{count .a .b}}", "count needs its regex as a string in the template"),
        (r#"{{count "(" .b}}"#, "invalid regex: unclosed group"),
        (&"{{if 1}}".repeat(10_000), "it nests more than 32 levels deep"),
        (&format!("{{{{{}", "(".repeat(100_000)), "it nests more than 32 levels deep"),
        (&"{{$x := 1}}".repeat(300), "it has more than 256 variables"),
    ] {
        let error = LogQuery::parse(&format!("{{a=`b`}} | line_format `{template}`")).unwrap_err();
        assert_eq!((error.column, error.message), (23, format!("invalid template: {want}")), "{template:.40}");
    }
}
