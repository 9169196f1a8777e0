//! The random simulation, for a few seeds. `logboom-sim` runs it for many.

use logboom_sim::{Sabotage, run};

#[test]
fn a_few_seeds_keep_every_promise() {
    for seed in 0..4 {
        let outcome = run(seed, None).unwrap_or_else(|error| panic!("seed {seed}: {error:#}"));
        assert!(outcome.lines > 0 && outcome.whole_answers > 0, "seed {seed} checked nothing: {outcome:?}");
    }
}

#[test]
fn a_seed_repeats_exactly() {
    assert_eq!(run(5, None).unwrap(), run(5, None).unwrap());
}

#[test]
fn acknowledging_before_the_sync_is_caught() {
    let failures = (0..100).filter_map(|seed| run(seed, Some(Sabotage::AcknowledgeBeforeSync)).err());
    assert!(failures.map(|error| format!("{error:#}")).any(|error| error.contains("LOST")));
}
