//! An ingester's log file, replayed as it is after a crash.

use logboom_ingester::offline::remains;
use logboom_model::codec::{Put, Wire};
use logboom_model::{BatchKey, Coverage, TenantId};

use crate::samples::{self, NOW};

const VERSION: u8 = 1;

/// The ingester's own writer is private. If the format moves on, the seeds are refused.
fn frame(kind: u8, body: &[u8]) -> Vec<u8> {
    let (record, mut frame) = ([&[VERSION, kind], body].concat(), Vec::new());
    frame.put_fixed32(record.len() as u32);
    frame.put_fixed32(crc32fast::hash(&record));
    frame.put_fixed32(crc32fast::hash(&frame));
    [frame, record, vec![0xff]].concat()
}

fn vote(sequence: u8) -> Vec<u8> {
    let stamp = samples::stamp(sequence.into());
    let mut body = BatchKey([sequence; 16]).to_wire();
    body.put_varint(1);
    body.put_fixed64(stamp.id.writer.0);
    stamp.put(&mut body);
    body.put_prefixed(b"ingester-0");
    samples::batch().put(&mut body);
    frame(0, &body)
}

fn decision(sequence: u8) -> Vec<u8> {
    frame(1, &vec![(BatchKey([sequence; 16]), (samples::stamp(sequence.into()), NOW))].to_wire())
}

fn release(sequence: u8) -> Vec<u8> {
    frame(2, &vec![(TenantId::default(), Coverage::from_iter([samples::stamp(sequence.into()).id]))].to_wire())
}

pub fn seeds() -> Vec<Vec<u8>> {
    let torn = vote(3)[..40].to_vec();
    vec![vote(0), [vote(0), vote(1), decision(0), decision(1), release(0), vote(2), torn].concat()]
}

pub fn check(bytes: &[u8]) -> Option<()> {
    let remains = remains(&samples::folder_with("000000000000.log", bytes).0).ok()?;
    for push in remains.pushes {
        crate::batch::read_all(&push.expect("a frame that was replayed can be read again").batch)?;
    }
    (remains.count > 0 && remains.damage.is_empty()).then_some(())
}
