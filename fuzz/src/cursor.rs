//! The cursors of pages and of streams. The bytes are tried as a cursor's text, and as its content.

use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use logboom_model::Position;
use logboom_model::codec::{Put, Wire};
use logboom_query::{check_stream_cursor, page_cursor, parse_page_cursor};

use crate::samples::{self, NOW};

const STREAM_CURSOR: u8 = 2;

pub fn seeds() -> Vec<Vec<u8>> {
    let position = Position { timestamp: NOW, stamp: samples::stamp(1), index: 2 };
    // A stream's cursor is private. If its format moves on, this seed is refused.
    let mut stream = vec![STREAM_CURSOR];
    stream.put_fixed32(0);
    (NOW, samples::coverage()).put(&mut stream);
    Some((NOW, Some(position))).put(&mut stream);
    (vec![(samples::coverage(), position)], NOW).put(&mut stream);
    vec![page_cursor(position).into_bytes(), stream]
}

pub fn check(bytes: &[u8]) -> Option<()> {
    let sealed = URL_SAFE_NO_PAD.encode([bytes, &crc32fast::hash(bytes).to_le_bytes()].concat());
    read(&sealed).or(read(&String::from_utf8_lossy(bytes)))
}

fn read(text: &str) -> Option<()> {
    match parse_page_cursor(text) {
        Ok(position) => assert_eq!(parse_page_cursor(&page_cursor(position)), Ok(position)),
        Err(_) => check_stream_cursor(text).ok()?,
    }
    Some(())
}
