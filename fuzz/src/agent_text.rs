//! A file as the agent cuts it into lines. The first byte picks the encoding, the second how much is read at a time.
//!
//! The lines stand for exactly the input, so that offsets into the file are right.

// The module alone: its crate would bring a Kubernetes client and TLS into every target's build.
#[path = "../../dataplane/agent/src/text.rs"]
#[expect(dead_code, reason = "only `Lines` is fuzzed")]
#[rustfmt::skip]
mod text;

use text::Lines;

const ENCODINGS: [&str; 5] = ["utf-8", "utf-16le", "utf-16be", "windows-1252", "shift_jis"];
/// Picks [`Lines::exact`].
const EXACT: u8 = ENCODINGS.len() as u8;
/// A byte-order mark with nothing after it makes no line.
const MARKS: [&[u8]; 4] = [b"", b"\xef\xbb\xbf", b"\xff\xfe", b"\xfe\xff"];

pub fn seeds() -> Vec<Vec<u8>> {
    let files: [&[u8]; 4] = [
        b"\xef\xbb\xbfone\r\n\ncaf\xe9",
        b"\xff\xfea\0\r\0\n\0\x3d\xd8\0\xde",
        b"\0a\0b\0\n\x0a\x0a\0\n",
        b"\x83\x41\n",
    ];
    (0..=EXACT).flat_map(|encoding| files.map(|file| [&[encoding, 2], file].concat())).collect()
}

pub fn check(bytes: &[u8]) -> Option<()> {
    let (&[encoding, step], file) = bytes.split_first_chunk()?;
    let mut lines = match encoding {
        EXACT => Lines::exact(),
        _ => Lines::new(ENCODINGS.get(usize::from(encoding))?.parse().expect("the encoding exists")),
    };
    let mut consumed = Vec::new();
    for (chunk, ended) in file.chunks(usize::from(step) + 1).map(|chunk| (chunk, false)).chain([(&[][..], true)]) {
        lines.extend(chunk);
        while let Some(line) = lines.next(ended) {
            assert!(!line.raw.is_empty(), "a line stands for nothing");
            assert!(encoding != EXACT || *line.text == *line.raw.strip_suffix(b"\n").unwrap_or(line.raw));
            consumed.extend_from_slice(line.raw);
        }
    }
    assert!(consumed == file || (consumed.is_empty() && MARKS.contains(&file)), "the lines are not the input");
    Some(())
}
