//! The fields and the patterns that are found in lines, and that each works in the query that it suggests.

use logboom_logql::{Miner, Survey};
use logboom_model::{Labels, Position, Row};

use crate::generate::{self, for_seeds, pick};
use crate::harness::{labels, process};

fn row(metadata: &str, line: impl Into<Vec<u8>>) -> Row {
    let (stream, metadata, parsed) = (labels("app=shop"), labels(metadata), Labels::default());
    Row { position: Position::default(), stream, metadata, parsed, line: line.into() }
}

fn surveyed(mut survey: Survey, lines: &[&str]) -> String {
    lines.iter().for_each(|line| survey.add(&row("", *line)));
    let fields = survey.finish().into_iter().map(|(name, field)| {
        let parsers = Vec::from_iter(field.parsers.iter().copied()).join("+");
        format!("{name} {} {} {parsers} {}", field.kind(), field.values.len(), field.json_path.join("/"))
    });
    fields.map(|field| field.trim_end().to_owned()).collect::<Vec<_>>().join("; ")
}

#[test]
fn a_field_has_the_narrowest_type_that_fits_all_its_values() {
    for (lines, want) in [
        (&["a=1", "a=-2", "a=1"][..], "a int 2 logfmt"),
        (&["a=1", r#"{"a":2.5}"#], "a float 2 json+logfmt a"),
        (
            &["a=TRUE b=1.5s c=2KiB d=NaN"],
            "a boolean 1 logfmt; b duration 1 logfmt; c bytes 1 logfmt; d string 1 logfmt",
        ),
        (&["a=1s", "a=soon"], "a string 2 logfmt"),
        (&[r#"{"smtp":{"a.b":250},"app":"x"}"#], "app_extracted string 1 json app; smtp_a_b int 1 json smtp/a.b"),
        (&[r#"{"a":[1],"b":null,"c":"","__error__":"x","d":1,oops"#], "d int 1 json d"),
        (&["plain words", &r#"{"a":"#.repeat(100_000)], ""),
    ] {
        assert_eq!(surveyed(Survey::new(10), lines), want, "{:.80}", lines.join(" "));
    }
    assert_eq!(surveyed(Survey::new(1), &["b=1 a=1", "b=2"]), "b int 2 logfmt");
    assert_eq!(surveyed(Survey::of_field("a".into()), &["b=1 a=1"]), "a int 1 logfmt");
}

#[test]
fn the_parser_that_a_survey_names_gives_the_field() {
    let mut checked = 0;
    for_seeds(300, |rng| {
        let (line, metadata, mut survey) = (generate::entry(rng).line, pick(rng, &["", "k=1"]), Survey::new(100));
        survey.add(&row(metadata, line.clone()));
        for (name, field) in survey.finish() {
            let pipeline: String = field.parsers.iter().map(|parser| format!("| {parser}")).collect();
            let output = process(&pipeline, &line, metadata).unwrap();
            assert!(output.parsed.get(&name).or(output.metadata.get(&name)).is_some(), "{name} in {output:?}");
            checked += 1;
        }
    });
    assert!(checked > 500, "only {checked} fields were checked");
}

#[test]
fn lines_that_are_alike_share_a_pattern() {
    for (lines, want) in [
        (&["queued 3 letters", "queued 12 letters"][..], &["queued <_> letters"][..]),
        (&["user ann logged in", "user bo logged in", "the disk is full"], &["user <_> logged in", "the disk is full"]),
        (&["12:00:01 took=3ms", "12:00:02 size=3kB"], &["<_> took=<_>", "<_> size=<_>"]),
        (
            &[r#"{"n":1,"msg":"paid"}"#, r#"{"n":2,"msg":"lost"}"#],
            &[r#"{"n":<_>,"msg":"paid"}"#, r#"{"n":<_>,"msg":"lost"}"#],
        ),
        (&["a <b> 1:2: c", ""], &["a <_> <_>:<_>: c"]),
    ] {
        let mut miner = Miner::default();
        let count = lines.iter().filter_map(|line| miner.add(line.as_bytes())).max().unwrap() + 1;
        assert_eq!((0..count).map(|number| miner.pattern(number)).collect::<Vec<_>>(), want);
    }
}

#[test]
fn every_line_passes_the_filter_of_its_pattern() {
    let (spaces, letters) = (" ".repeat(70), "x".repeat(300));
    let pieces = ["a", "b", "é", "1", " ", " ", ":", ":", "=", "\"", "\":", "<_>", "\n", "\\", &spaces, &letters];
    for_seeds(200, |rng| {
        let mut miner = Miner::default();
        let mut lines = Vec::new();
        for _ in 0..40 {
            let mut line = generate::several(rng, 7, |rng| pick(rng, &pieces).into()).into_bytes();
            line.extend((rng.u8(..9) == 0).then_some(0xff));
            lines.extend(miner.add(&line).map(|number| (number, line)));
        }
        for (number, line) in lines {
            let filter = format!("|> `{}`", miner.pattern(number));
            assert!(process(&filter, &line, "").is_some(), "{filter} rejects {:?}", line.escape_ascii().to_string());
        }
    });
}
