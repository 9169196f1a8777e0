//! The examples in the manual.

#[test]
fn the_manuals_examples_parse() {
    let (_, examples) = include_str!("../../../../docs/logql.md").split_once("```logql\n").unwrap();
    for example in examples.lines().take_while(|line| *line != "```") {
        logboom_logql::parse(example).unwrap();
    }
}
