//! The bytes of a syslog connection. Each message becomes one entry, of a batch that reads back.

use logboom_model::{Labels, MetadataBuf};
use logboom_server::decode::{Framer, Messages};

use crate::loki_json::into_batch;
use crate::samples;

const MAX_BYTES: usize = 200;

pub fn seeds() -> Vec<Vec<u8>> {
    samples::texts(&[
        "<165>1 2025-06-15T15:06:40.25+02:00 db1 pay 42 ID7 [a@1 b=\"\\\"\" c=\"\"][d] \u{feff}sent\n",
        "34 <34>Oct  1 22:14:15 h su[9]: a\nb c<13>2025-06-15T15:06:40Z h cron: x\r\n",
    ])
}

pub fn check(bytes: &[u8]) -> Option<()> {
    let (mut framer, mut unread, mut body, mut lengths) = (Framer::syslog(), Vec::new(), Vec::new(), Vec::new());
    for piece in bytes.chunks(61).chain([&[][..]]) {
        unread.extend_from_slice(piece);
        let used = framer.split(&unread, MAX_BYTES, piece.is_empty(), |message| {
            body.extend_from_slice(message);
            lengths.push(message.len());
        });
        unread.drain(..used);
        assert!(unread.len() <= MAX_BYTES + 10);
    }
    assert!(unread.is_empty());
    let labels = samples::labels("cart");
    let messages = Messages { lengths, is_syslog: true, max_bytes: MAX_BYTES, labels, now: samples::NOW };
    let mut entries = 0;
    messages.decode(&body, &mut |_: &Labels, _, _: &[u8], _: &MetadataBuf| entries += 1);
    assert_eq!(entries, messages.lengths.len());
    into_batch(|mut sink| {
        messages.decode(&body, &mut sink);
        Ok(())
    })
}
