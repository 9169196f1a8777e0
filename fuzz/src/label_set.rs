//! The label set of a protobuf push. What is accepted can be stored and read again.

use logboom_model::Labels;
use logboom_model::codec::Wire;
use logboom_server::decode::label_set;

use crate::samples;

pub fn seeds() -> Vec<Vec<u8>> {
    samples::texts(&[r#"{app="cart"}"#, r#" { b = "\"\\\n\x41\101\u00e9\U0001f600", a="", c="é", } "#])
}

pub fn check(bytes: &[u8]) -> Option<()> {
    let labels = label_set(bytes).ok()?;
    assert_eq!(Labels::from_wire(&labels.to_wire()), Ok(labels));
    Some(())
}
