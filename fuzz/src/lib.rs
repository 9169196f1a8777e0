//! One module for each decoder. Its `seeds` makes valid inputs, and its `check` decodes any bytes and uses the result.
//!
//! `check` returns `None` for bytes that are refused. It panics only for a bug: in the decoder, or in what a decoded
//! value promises.

pub mod agent_text;
pub mod batch;
pub mod columns;
pub mod config;
pub mod cursor;
pub mod ingester_log;
pub mod label_set;
pub mod logql;
pub mod loki_json;
pub mod loki_protobuf;
pub mod otlp;
pub mod partial;
mod samples;
pub mod segment;
pub mod syslog;
pub mod wire;

use std::fs;
use std::path::Path;

/// Makes the fuzz target of a module.
#[macro_export]
macro_rules! target {
    ($name:ident) => {
        use $crate::$name::{check, seeds};

        libfuzzer_sys::fuzz_target!(init: $crate::sow(stringify!($name), seeds(), check), |bytes: &[u8]| {
            check(bytes);
        });
    };
}

/// Writes seeds into a target's corpus, before libFuzzer reads it. A seed that its decoder refuses is out of date.
pub fn sow(target: &str, seeds: Vec<Vec<u8>>, check: fn(&[u8]) -> Option<()>) {
    let corpus = Path::new(env!("CARGO_MANIFEST_DIR")).join("corpus").join(target);
    fs::create_dir_all(&corpus).expect("the corpus can be made");
    for (index, seed) in seeds.iter().enumerate() {
        assert!(check(seed).is_some(), "a seed is refused: {}", seed.escape_ascii());
        fs::write(corpus.join(format!("seed-{index}")), seed).expect("the corpus can be written");
    }
}
