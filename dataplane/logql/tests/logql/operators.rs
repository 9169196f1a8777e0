//! Aggregations over series, binary operators and `label_replace`.

use crate::harness::{Entry, answer, entry, grid, metric};

/// Gives `$L` the series {a=x b=1} 1, {a=x b=2} 3 and {a=y b=1} 8, and `$R` {a=x c=p} 2 and {a=z c=q} 5.
fn check(cases: &[(&str, &str)]) {
    let streams = ["s=l a=x b=1 v=1", "s=l a=x b=2 v=3", "s=l a=y b=1 v=8", "s=r a=x c=p v=2", "s=r a=z c=q v=5"];
    let entries: Vec<Entry> = streams.map(|stream| entry(1, stream, "")).into();
    let side = |name| format!(r#"sum_over_time({{s="{name}"}} | drop s | unwrap v [1m])"#);
    for (query, want) in cases {
        let full = query.replace("$L", &side("l")).replace("$R", &side("r"));
        let found = answer(&full, &grid(1, 1, 1), &entries);
        assert_eq!(found.split(':').next(), Some(*want), "{query}");
    }
}

#[test]
fn aggregations_combine_or_select_series() {
    check(&[
        ("sum($L)", "{} 12"),
        ("sum by () ($L)", "{} 12"),
        ("sum($L) by (a)", "{a=x} 4; {a=y} 8"),
        ("sum by (a, missing) ($L)", "{a=x} 4; {a=y} 8"),
        ("sum without (a) ($L)", "{b=1} 9; {b=2} 3"),
        ("sum without () ($R)", "{a=x c=p} 2; {a=z c=q} 5"),
        ("sum($L > 100)", ""),
        ("count($L > 100)", ""),
        ("avg($L)", "{} 4"),
        ("min by (a) ($L)", "{a=x} 1; {a=y} 8"),
        ("max by (a) ($L)", "{a=x} 3; {a=y} 8"),
        ("count by (b) ($L)", "{b=1} 2; {b=2} 1"),
        ("stdvar by (a) ($L)", "{a=x} 1; {a=y} 0"),
        ("stddev($R)", "{} 1.5"),
        ("topk(2, $L)", "{a=x b=2} 3; {a=y b=1} 8"),
        ("topk(1, $L * 0)", "{a=x b=1} 0"),
        ("topk(1, $R or vector(1) / 0)", "{a=z c=q} 5"),
        ("topk by (a) (1, $L)", "{a=x b=2} 3; {a=y b=1} 8"),
        ("approx_topk(1, $L)", "{a=y b=1} 8"),
        ("bottomk(1, $R or vector(1) / 0)", "{a=x c=p} 2"),
        ("bottomk(9, $R)", "{a=x c=p} 2; {a=z c=q} 5"),
        ("sort(0 - $R)", "{a=z c=q} -5; {a=x c=p} -2"),
        ("sort_desc($L)", "{a=y b=1} 8; {a=x b=2} 3; {a=x b=1} 1"),
    ]);
}

#[test]
fn operators_follow_their_precedence() {
    check(&[
        ("vector(1)+vector(1)", "{} 2"),
        ("1 + 2 * 3", "{} 7"),
        ("(1 + 2) * 3", "{} 9"),
        ("10 - 4-3", "{} 3"),
        ("1 - -1", "{} 2"),
        ("2 ^ 3 ^ 2", "{} 512"),
        ("-3 ^ 2", "{} 9"),
        ("2 * 3 ^ 2", "{} 18"),
        ("7 % 4 / 2", "{} 1.5"),
        ("1e3-1e-1", "{} 999.9"),
        ("1 / 0", "{} NaN"),
        ("1 % 0", "{} NaN"),
        ("1 + 1 == 2", "{} 1"),
        ("1 > 2", "{} 0"),
        ("vector(1) or vector(2) and vector(3) > 5", "{} 1"),
        ("vector(1) unless vector(2) or vector(3)", "{} 3"),
    ]);
    assert!(metric("1 + 2").is_scalar() && !metric("1 + vector(2)").is_scalar());
}

#[test]
fn comparisons_filter_unless_they_are_bool() {
    check(&[
        ("$R > 2", "{a=z c=q} 5"),
        ("$R >= 5", "{a=z c=q} 5"),
        ("$R < 5", "{a=x c=p} 2"),
        ("$R <= 2", "{a=x c=p} 2"),
        ("$R == 2", "{a=x c=p} 2"),
        ("$R != 2", "{a=z c=q} 5"),
        ("3 < $R", "{a=z c=q} 5"),
        ("$R > bool 2", "{a=x c=p} 0; {a=z c=q} 1"),
        ("sum by (a) ($L) > on (a) $R", "{a=x} 4"),
        ("sum by (a) ($L) < bool on (a) $R", "{a=x} 0"),
    ]);
}

#[test]
fn vectors_pair_up_by_their_labels() {
    check(&[
        ("$R * $R", "{a=x c=p} 4; {a=z c=q} 25"),
        ("$L + $R", ""),
        ("$R / ignoring (c) sum by (a) ($L)", "{a=x} 0.5"),
        ("$L + on (a) $R", r#"multiple matches for labels {a="x"}"#),
        ("$R + on (a) $L", r#"multiple matches for labels {a="x"}"#),
        ("$R + on (a) group_left $L", r#"multiple matches for labels {a="x"}"#),
        ("$L - on (a) group_left $R", "{a=x b=1} -1; {a=x b=2} 1"),
        ("$L - on (a) group_left ($R)", "{a=x b=1} -1; {a=x b=2} 1"),
        ("$L - on (a) group_left (c) $R", "{a=x b=1 c=p} -1; {a=x b=2 c=p} 1"),
        ("$L - on (a) group_left (b) $R", r#"several series of a result have the labels {a="x"}"#),
        ("$R - ignoring (b, c) group_right (c) $L", "{a=x b=1 c=p} 1; {a=x b=2 c=p} -1"),
        ("$R > on (a) group_right $L", "{a=x b=1} 2"),
        ("$R / on () group_left sum($R + 1.5)", "{a=x c=p} 0.2; {a=z c=q} 0.5"),
        ("$L and $R", ""),
        ("$L and on (a) $R", "{a=x b=1} 1; {a=x b=2} 3"),
        ("$L unless ignoring (b, c) $R", "{a=y b=1} 8"),
        ("$R or on (a) $L", "{a=x c=p} 2; {a=y b=1} 8; {a=z c=q} 5"),
        ("sum($L > 100) or vector(0)", "{} 0"),
    ]);
}

#[test]
fn label_replace_rewrites_where_the_whole_value_matches() {
    check(&[
        (r#"label_replace($R, "d", "<$1>", "a", "(x)")"#, "{a=x c=p d=<x>} 2; {a=z c=q} 5"),
        (r#"label_replace($R, "a", "${n}1", "c", "(?P<n>.)")"#, "{a=p1 c=p} 2; {a=q1 c=q} 5"),
        (r#"label_replace($R, "c", "", "a", "z")"#, "{a=x c=p} 2; {a=z} 5"),
        (r#"label_replace($R, "d", "1", "a", "")"#, "{a=x c=p} 2; {a=z c=q} 5"),
        (r#"label_replace(vector(1), "d", "1", "missing", "")"#, "{d=1} 1"),
        (r#"label_replace($L, "b", "0", "a", ".*")"#, r#"several series of a result have the labels {a="x", b="0"}"#),
    ]);
}

#[test]
fn each_step_is_evaluated_by_itself() {
    let entries = [entry(10, "a=x", "."), entry(10, "a=y", ".."), entry(20, "a=x", "..."), entry(40, "a=z", "....")];
    for (query, want) in [
        ("topk(1, $B)", "{a=x} 20:3; {a=y} 10:2; {a=z} 40:4"),
        ("sum($B) or vector(0)", "{} 10:3 20:3 30:0 40:4"),
        ("vector(1) unless on () $B", "{} 30:1"),
        ("($B > 1) * on () vector(2)", "{} 10:4 20:6 40:8"),
        ("vector(2) * on () group_left (a) ($B > 2)", "{a=x} 20:6; {a=z} 40:8"),
        (r#"label_replace($B, "a", "y", "a", "z")"#, "{a=x} 10:1 20:3; {a=y} 10:2 40:4"),
        (r#"absent_over_time({a="x"}[10s])"#, "{a=x} 30:1 40:1"),
        ("1 + 1", "{} 10:2 20:2 30:2 40:2"),
    ] {
        let full = query.replace("$B", r#"bytes_over_time({a=~".+"}[10s])"#);
        assert_eq!(answer(&full, &grid(10, 40, 10), &entries), want, "{query}");
    }
}
