//! Selectors, line filters, label filters, and the prefilter that a scan derives from them.

use logboom_logql::{LogQuery, Selector};

use crate::harness::{labels, parsed, process};

#[test]
fn selectors_match_whole_values_and_take_an_absent_label_as_empty() {
    for (selector, want) in [
        ("{}", true),
        (r#"{app="api"}"#, true),
        (r#"{app="api", zone="b"}"#, false),
        (r#"{app!="api"}"#, false),
        (r#"{missing=""}"#, true),
        (r#"{missing!="x"}"#, true),
        (r#"{missing=~".*"}"#, true),
        (r#"{missing=~".+"}"#, false),
        (r#"{missing=~"x|"}"#, true),
        (r#"{missing!~".+"}"#, true),
        (r#"{app=~"ap"}"#, false),
        (r#"{app=~"a|i"}"#, false),
        (r#"{app=~"a.|.i"}"#, false),
        (r#"{app=~"p.*"}"#, false),
        (r#"{app=~"(web|api)"}"#, true),
        (r#"{app=~"(w)|(api)"}"#, true),
        (r#"{app=~"(?i)WEB|API"}"#, true),
        (r#"{zone=~`eu\.1|x`}"#, true),
        (r#"{zone=~`eu\.\d`}"#, true),
    ] {
        assert_eq!(Selector::parse(selector).unwrap().matches(&labels("app=api zone=eu.1")), want, "{selector}");
    }
    let matches_break = |selector| Selector::parse(selector).unwrap().matchers()[0].matches("a\nb");
    assert!(!matches_break(r#"{a=~".+"}"#) && matches_break(r#"{a=~"(?s).+"}"#));
}

#[test]
fn line_filters_pass_or_reject() {
    for (pipeline, line, want) in [
        ("|= `err`", "an error", true),
        ("|= `Err`", "an error", false),
        ("|= ``", "", true),
        ("!= ``", "x", false),
        ("|= `a` != `b`", "a b", false),
        ("|= `x` or `b`", "a b", true),
        ("!= `x` or `b`", "a b", false),
        ("!= `x` or `y`", "a b", true),
        ("|= `x` or `a` |= `y`", "a b", false),
        ("|~ `^x` or `b$`", "a b", true),
        ("!~ `^x` or `b$`", "a b", false),
        ("|> `<_> b <_>`", "a b c", true),
        ("|> `<_> b <_>`", " b c", false),
        ("|> `<_> b <_>`", "a b ", false),
        ("|> `<_>b`", "abc", false),
        ("|> `<_>b`", "abab", false),
        ("|> `b<_>`", "abc", true),
        ("|> `<_>`", "", false),
        ("|> ``", "", true),
        ("|> ``", "a", false),
        ("!> `<_>x` or `<_>c`", "abc", false),
        ("|= ip(`10.0.0.1`)", "from 10.0.0.1:8080", true),
        ("|= ip(`10.0.0.1`)", "from 10.0.0.1.", true),
        ("|= ip(`10.0.0.1`)", "from 10.0.0.12 110.0.0.1 10.0.0.1.5", false),
        ("|= ip(`10.0.0.5-10.0.1.0`)", "a=1.1.1.1,b=10.0.1.0", true),
        ("|= ip(`10.0.0.77/24`)", "10.0.0.255", true),
        ("|= ip(`10.0.0.0/32`)", "10.0.0.1", false),
        ("|= ip(`0.0.0.0/0`)", "::1", false),
        ("|= ip(`2001:db8::/32`)", "to [2001:DB8::7]:443", true),
        ("|= ip(`2001:db8::/32`)", "peer:2001:db8::7: reset", true),
        ("|= ip(`::1`)", "2001:db8::1", false),
        ("|= ip(`::/0`)", "std::fmt at 12:30:45", false),
        ("!= ip(`10.0.0.0/8`)", "10.1.1.1 and 8.8.8.8", false),
        ("!= ip(`10.0.0.0/8`)", "no address", true),
        ("|= `x` or ip(`1.1.1.1`)", "1.1.1.1", true),
        ("| line_format `new` |= `old`", "old", false),
        ("|= `old` | line_format `new` |= `new`", "old", true),
        ("| decolorize |= `ab`", "a\x1b[31mb", true),
        ("| json != `x`", "x", false),
    ] {
        assert_eq!(process(pipeline, line, "").is_some(), want, "{pipeline} on {line:?}");
    }
}

#[test]
fn regexes_follow_re2() {
    for (regex, line, want) in [
        ("(?i)err.*FAIL|x", "ERROR: fail", true),
        ("(?i)k", "\u{212a}", true),
        ("a.b", "a\nb", false),
        ("(?s)a.b", "a\nb", true),
        ("^b", "a\nb", false),
        ("(?m)^b", "a\nb", true),
        ("^.$", "é", true),
        (r"\d", "٣", false),
        (r"^\D\W\S$", "٣é\u{a0}", true),
        (r"\w", "é", false),
        (r"\s", "\u{a0}\x0b", false),
        (r"\bb", "éb", true),
        (r"a\Bb", "ab", true),
        (r"\Aa\z", "a", true),
        (r"^[\d\s-x]+$", "1 -x", true),
        (r"[^\W\d]", "1é", false),
        (r"^\pL\p{Greek}\p{^Greek}\PL$", "éαa1", true),
        (r"^\Qa.*[\E+$", "a.*[[", true),
        (r"\Qa.", "ab", false),
        (r#"{"a":{1}"#, r#"{"a":"#, true),
        ("^a{,2}b{1,x}$", "a{,2}b{1,x}", true),
        ("^a{2,}$", "aaa", true),
        (r"\<a\>\_\/", "<a>_/", true),
        (r"^\101\x42\x{43}\0$", "ABC\0", true),
        ("^[[a]+$", "[a", true),
        ("^[]a-]+$", "]-a", true),
        ("^[a&&b~~]+$", "a&b~", true),
        ("^[[:upper:][:^alpha:]]+$", "A1", true),
    ] {
        assert_eq!(process(&format!("|~ `{regex}`"), line, "").is_some(), want, "{regex} on {line:?}");
    }
}

#[test]
fn bytes_that_are_not_utf8_are_searched_and_kept() {
    let line = b"a\xff\xfeb";
    for pipeline in
        [r#"|= "\xff\376""#, "|~ `a.*b`", "|~ `^a..b$`", "|~ `a[^x]+b`", "!~ `a.b`", "| line_format `{{__line__}}`"]
    {
        assert_eq!(process(pipeline, line, "").map(|output| output.line), Some(line.to_vec()), "{pipeline}");
    }
}

#[test]
fn the_literal_picks_the_type_of_a_label_filter() {
    const MARKED: Option<&str> = Some("__error__=LabelFilterErr");
    let (passes, fails) = (Some(""), None);
    for (filter, line, want) in [
        ("n=`7`", "n=7.0", fails),
        ("n=7", "n=7.0", passes),
        ("n==7", "n=8", fails),
        ("n!=7", "n=8", passes),
        ("n!=7", "", fails),
        ("n!=`7`", "", passes),
        ("n>-1e3", "n=-5", passes),
        ("n>=5, n<=5", "n=5", passes),
        ("n<5", "n=5", fails),
        ("n>5", "n=many", MARKED),
        ("s=~`abc.*`", "s=xabcd", fails),
        ("s!~`a|b`", "s=ab", passes),
        ("s=`a\"b`", r#"s="a\"b""#, passes),
        ("app=`shop`", "other=1", passes),
        ("d>1.5s", "d=1501ms", passes),
        ("d==1h30m", "d=1.5h", passes),
        ("d<1d", "d=23h59m", passes),
        ("d<=40µs", "d=40us", passes),
        ("d>-1s", "d=0", passes),
        ("d>1s", "d=5", MARKED),
        ("d>1s", "d=1d", MARKED),
        ("b==7MiB", r#"b="7 mib""#, passes),
        ("b==4kB", "b=4k", passes),
        ("b>1KB", "b=1,024", passes),
        ("b>1KiB", "b=1024", fails),
        ("b>1B", "b=1XB", MARKED),
        ("a=ip(`10.0.0.0/8`)", "a=10.2.3.4", passes),
        ("a=ip(`10.0.0.0/8`)", "a=host", fails),
        ("a!=ip(`10.0.0.0/8`)", "a=host", passes),
        ("a!=ip(`10.0.0.0/8`)", "", fails),
        ("n>1 | a=ip(`::1`)", "n=x", MARKED),
        ("a=1 or b=1 and c=1", "a=1", passes),
        ("(a=1 or b=1) and c=1", "a=1", fails),
        ("a=1 b=1 OR c=1", "a=1 b=2", fails),
        ("a=1 or n>1", "a=1 n=x", passes),
        ("a=2 and n>1 or a=1", "a=1 n=x", MARKED),
        ("n>1 | __error__=``", "n=x", fails),
        ("__error__=`` | n>1", "n=x", MARKED),
        ("n>1 | __error__=`LabelFilterErr`", "n=x", MARKED),
        ("n>1 | drop __error__", "n=x", passes),
        ("offset>1 count=2 ip=`x`", "offset=2 count=2 ip=x", passes),
    ] {
        assert_eq!(
            parsed(&format!("| logfmt | {filter} | keep none"), line),
            want.unwrap_or("rejected"),
            "{filter} on {line}"
        );
    }
    assert_eq!(parsed("| json | n > 1", r#"{"n":"x","#), "__error__=JSONParserErr n=x");
    assert!(process("| json | level=`warn`", "{}", "level=warn").is_some());
    assert!(process("| json | a=`é`", r#"{"a":"\u00e9"}"#, "").is_some());
}

#[test]
fn a_filter_finds_its_json_field_however_it_is_written() {
    for (filter, line, want) in [
        ("n > 1", r#"{"n":1,"on":2}"#, false),
        ("n > 1", r#"{"on":1,"m":"n"," n " : 2}"#, true),
        ("n > 1", r#"{"n":"2"}"#, true),
        ("n > 1", r#"{"n":"many"}"#, true),
        ("n > 1", r#"{"n":null,"n":2}"#, true),
        ("n > 1", r#"{"\u006e":2}"#, true),
        ("n > 1", r#"{"n":{"":2}}"#, true),
        ("n > 1", r#"{"n":2,"cut"#, true),
        ("a_b > 1", r#"{"a":{"b":2}}"#, true),
        ("a_b > 1", r#"{"a.b":2}"#, true),
        ("a_ > 1", r#"{"aé":2}"#, true),
        ("aaaaaaaaaaaaaaaaa > 1", r#"{"aaaaaaaaaaaaaaaaa":2}"#, true),
        ("app_extracted > 1", r#"{"app":2}"#, true),
        ("n =~ `t.+`", r#"{"n":true}"#, true),
        ("n != `1`", "{}", true),
        ("logfmt | n > 1", "n=2", true),
        ("json n=`m` | n > 1", r#"{"m":2}"#, true),
    ] {
        assert_eq!(process(&format!("| json | {filter}"), line, "").is_some(), want, "{filter} on {line}");
    }
}

#[test]
fn prefilters_hold_what_a_raw_line_must_contain() {
    for (pipeline, want, exact) in [
        ("", "", true),
        ("|= `` |~ `.*` |= `x` or ``", "", true),
        ("|= `a` |= `long` |= `a`", "long & a", true),
        ("|= `b` or `a`", "a|b", true),
        ("|= `a` != `b`", "a", false),
        ("|= `a` or ip(`::1`)", "", false),
        ("|~ `warn|(err(or)?)`", "err|error|warn", true),
        ("|~ `(?i)no`", "NO|No|nO|no", true),
        ("|~ `^GET`", "GET", false),
        (r"|~ `user=\d+ (failed|denied)`", " denied| failed & user=", false),
        ("|~ `(abc)*def(ghi)+`", "def & ghi", false),
        ("|~ `abc.*x|y.*defg`", "abc|defg", false),
        ("|~ `abc|.`", "", false),
        ("|> `<_> status=<_> in <_>`", " status= &  in ", false),
        ("| json |= `a` | x=`b`", "a", false),
        ("|= `a` | line_format `b` |= `b`", "a", false),
        ("| unpack |= `a`", "", false),
        ("| drop app", "", false),
    ] {
        let query = LogQuery::parse(&format!("{{a=`b`}} {pipeline}")).unwrap();
        let clauses: Vec<_> = query.prefilter().clauses().iter().map(|clause| clause.join(&b'|')).collect();
        let found = String::from_utf8(clauses.join(&b" & "[..])).unwrap();
        assert_eq!((found.as_str(), query.prefilter().is_exact()), (want, exact), "{pipeline}");
    }
}
