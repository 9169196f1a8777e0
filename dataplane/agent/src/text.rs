//! Cuts bytes into lines, as people really save them: CRLF, byte-order marks, UTF-16, legacy code pages, gzip, no
//! final newline, and lines of any length.
//!
//! Lines are found in the raw bytes and decoded one by one, so that each has an exact offset to resume from.

use std::borrow::Cow;
use std::io::{self, BufRead, BufReader, Read};
use std::str::FromStr;

use encoding_rs::{Encoding, UTF_8, UTF_16BE, UTF_16LE};
use logboom_model::Error;

/// The default of `limits.maxLineSize`. A longer line is sent in pieces.
pub const MAX_LINE_BYTES: usize = 4 << 20;

/// The structured metadata that marks an entry whose line goes on in the next.
pub const CONTINUED: (&str, &str) = ("continued", "true");

const READ_BYTES: usize = 64 << 10;

/// The first bytes of a gzip file.
pub(crate) const GZIP_MAGIC: [u8; 2] = [0x1f, 0x8b];

/// An input's encoding. The default keeps its bytes as they are.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Charset(&'static Encoding);

impl Default for Charset {
    fn default() -> Self {
        Self(UTF_8)
    }
}

impl FromStr for Charset {
    type Err = Error;

    fn from_str(name: &str) -> Result<Self, Error> {
        let unknown = || {
            Error::invalid(format!("{name:?} is not an encoding such as utf-8, utf-16le, windows-1252 or shift_jis"))
        };
        Encoding::for_label_no_replacement(name.as_bytes()).map(Self).ok_or_else(unknown)
    }
}

impl Charset {
    /// What an input that begins with `head` is really in, and the size of its byte-order mark.
    fn sniff(self, head: &[u8]) -> (Self, usize) {
        if let Some((encoding, size)) = Encoding::for_bom(head) {
            return (Self(encoding), size);
        }
        // Without a mark, UTF-16 shows as ASCII with a zero beside each letter.
        let ascii = |a: u8, b: u8| [a, b].iter().all(|byte| byte.is_ascii() && *byte != 0);
        match *head {
            [a, 0, b, 0, ..] if self.0 == UTF_8 && ascii(a, b) => (Self(UTF_16LE), 0),
            [0, a, 0, b, ..] if self.0 == UTF_8 && ascii(a, b) => (Self(UTF_16BE), 0),
            _ => (self, 0),
        }
    }

    fn newline(self) -> &'static [u8] {
        match self.0 {
            encoding if encoding == UTF_16LE => b"\n\0",
            encoding if encoding == UTF_16BE => b"\0\n",
            _ => b"\n",
        }
    }

    /// Where the first line of `bytes` ends, newline included. Nothing before `from` is a newline.
    fn line_end(self, bytes: &[u8], from: usize) -> Option<usize> {
        match self.newline() {
            [newline] => memchr::memchr(*newline, &bytes[from..]).map(|at| from + at + 1),
            newline => bytes
                .chunks_exact(2)
                .enumerate()
                .skip(from / 2)
                .find(|(_, unit)| *unit == newline)
                .map(|(at, _)| at * 2 + 2),
        }
    }

    /// The most raw bytes of one piece. Decoding may make three bytes of one.
    fn max_piece(self) -> usize {
        if self.0 == UTF_8 { MAX_LINE_BYTES } else { MAX_LINE_BYTES / 4 }
    }

    /// Where to cut a line that is too long: not inside a character, where that can be told.
    fn cut(self, bytes: &[u8]) -> usize {
        let at = self.max_piece();
        match self.newline() {
            [_] => (at - 3..=at).rev().find(|at| bytes[*at] & 0xc0 != 0x80).unwrap_or(at),
            newline => at - 2 * usize::from(bytes[at - 2 + usize::from(newline[1] == 0)] & 0xfc == 0xd8),
        }
    }
}

/// One line, or one piece of a very long one.
#[derive(Debug, PartialEq, Eq)]
pub struct Line<'a> {
    /// Decoded, without its line ending.
    pub text: Cow<'a, [u8]>,
    /// All the input that it stands for.
    pub raw: &'a [u8],
    /// The line goes on in the next piece.
    pub continued: bool,
}

/// Cuts one input into lines.
#[derive(Debug)]
pub struct Lines {
    charset: Charset,
    /// Nothing is decoded, and `\r` is kept.
    exact: bool,
    at_start: bool,
    buffer: Vec<u8>,
    start: usize,
    /// So many bytes from `start` on have no newline.
    searched: usize,
    foreign: bool,
}

impl Lines {
    /// For a text file in `charset`, from its start.
    pub fn new(charset: Charset) -> Self {
        Self { charset, exact: false, at_start: true, buffer: Vec::new(), start: 0, searched: 0, foreign: false }
    }

    /// For an input whose every byte but `\n` belongs to a line.
    pub fn exact() -> Self {
        Self { exact: true, at_start: false, ..Self::new(Charset::default()) }
    }

    /// For the same kind of input, from a later line of a file that begins with `head`.
    #[must_use]
    pub(crate) fn resumed(self, head: &[u8]) -> Self {
        if self.exact || head.is_empty() {
            self
        } else {
            Self { charset: self.charset.sniff(head).0, at_start: false, ..self }
        }
    }

    /// Reads once from `input`, and returns how much that gave. Take all lines before the next call.
    pub fn read_from(&mut self, input: &mut dyn Read) -> io::Result<usize> {
        let kept = self.compact();
        self.buffer.resize(kept + READ_BYTES, 0);
        let read = loop {
            match input.read(&mut self.buffer[kept..]) {
                Err(error) if error.kind() == io::ErrorKind::Interrupted => {}
                read => break read,
            }
        };
        self.buffer.truncate(kept + *read.as_ref().unwrap_or(&0));
        if self.buffer.is_empty() {
            // An idle input keeps no memory.
            self.buffer = Vec::new();
        }
        read
    }

    /// Takes more of the input. Take all lines before the next call.
    pub fn extend(&mut self, bytes: &[u8]) {
        self.compact();
        self.buffer.extend_from_slice(bytes);
    }

    fn compact(&mut self) -> usize {
        self.buffer.drain(..std::mem::take(&mut self.start));
        self.buffer.len()
    }

    /// The next whole line. If the input has `ended`, what follows its last newline is one too.
    pub fn next(&mut self, ended: bool) -> Option<Line<'_>> {
        let rest = &self.buffer[self.start..];
        let (charset, mark) = if self.at_start { self.charset.sniff(rest) } else { (self.charset, 0) };
        let body = &rest[mark..];
        let searched = if self.at_start { 0 } else { self.searched };
        let (end, continued) = match charset.line_end(body, searched) {
            Some(end) if end <= charset.max_piece() + charset.newline().len() => (end, false),
            _ if body.len() > charset.max_piece() + 1 => (charset.cut(body), true),
            _ if ended && !body.is_empty() => (body.len(), false),
            _ => {
                self.searched = body.len();
                return None;
            }
        };
        (self.charset, self.at_start, self.searched, self.start) = (charset, false, 0, self.start + mark + end);

        let mut text = match charset.0 == UTF_8 {
            true => Cow::Borrowed(&body[..end]),
            false => Cow::Owned(charset.0.decode_without_bom_handling(&body[..end]).0.into_owned().into_bytes()),
        };
        let ending = if self.exact { &[&b"\n"[..]][..] } else { &[&b"\r\n"[..], b"\n"] };
        let size = ending.iter().find_map(|ending| text.strip_suffix(*ending)).unwrap_or(&text).len();
        match &mut text {
            Cow::Borrowed(text) => *text = &text[..size],
            Cow::Owned(text) => text.truncate(size),
        }
        self.foreign = self.foreign || (!self.exact && str::from_utf8(&text).is_err());
        Some(Line { text, raw: &rest[..mark + end], continued })
    }

    /// Whether some line was not UTF-8, and its bytes were kept. The user should hear of the option for the encoding.
    pub fn kept_foreign_bytes(&self) -> bool {
        self.foreign
    }
}

/// The content of `input`, unpacked if it is gzip.
pub fn gunzipped<'a>(input: impl Read + Send + 'a) -> io::Result<Box<dyn Read + Send + 'a>> {
    let mut input = BufReader::new(input);
    Ok(match input.fill_buf()?.starts_with(&GZIP_MAGIC) {
        true => Box::new(flate2::bufread::MultiGzDecoder::new(input)),
        false => Box::new(input),
    })
}

#[cfg(test)]
mod tests {
    use std::io::Write;

    use super::*;

    /// The lines, when the input comes `step` bytes at a time. A piece that is continued ends with `+`.
    fn split(mut lines: Lines, input: &[u8], step: usize) -> Vec<Vec<u8>> {
        let (mut found, mut raw) = (Vec::new(), Vec::new());
        for (chunk, ended) in input.chunks(step).map(|chunk| (chunk, false)).chain([(&[][..], true)]) {
            lines.extend(chunk);
            while let Some(line) = lines.next(ended) {
                found.push([&*line.text, if line.continued { b"+" } else { b"" }].concat());
                raw.extend_from_slice(line.raw);
            }
        }
        assert!(raw == input, "every byte belongs to one line");
        found
    }

    fn utf16(text: &str, unit: fn(u16) -> [u8; 2]) -> Vec<u8> {
        text.encode_utf16().flat_map(unit).collect()
    }

    #[test]
    fn every_way_of_saving_a_text_gives_the_same_lines_however_it_arrives() {
        // U+0A0A and U+010A have a newline's byte in their UTF-16.
        let want: Vec<_> = ["caf\u{e9} \u{a0a}\u{10a}", "", "end"].map(|line| line.as_bytes().to_vec()).into();
        let (unix, windows) = ("caf\u{e9} \u{a0a}\u{10a}\n\nend", "\u{feff}caf\u{e9} \u{a0a}\u{10a}\r\n\r\nend\r\n");
        for input in [
            unix.into(),
            windows.into(),
            utf16(windows, u16::to_le_bytes),
            utf16(windows, u16::to_be_bytes),
            utf16(unix, u16::to_le_bytes),
            utf16(unix, u16::to_be_bytes),
        ] {
            for step in [1, 3, 100] {
                assert_eq!(split(Lines::new(Charset::default()), &input, step), want, "{input:?} by {step}");
            }
        }
    }

    #[test]
    fn a_code_page_is_decoded_when_named_and_otherwise_kept_and_noticed() {
        assert_eq!(split(Lines::new("windows-1252".parse().unwrap()), b"caf\xe9\r\n", 9), ["caf\u{e9}".as_bytes()]);
        let mut lines = Lines::new(Charset::default());
        lines.extend(b"caf\xe9\n");
        assert_eq!(&*lines.next(false).unwrap().text, b"caf\xe9");
        assert!(lines.kept_foreign_bytes());
        assert!("klingon".parse::<Charset>().is_err());
    }

    #[test]
    fn exact_lines_keep_all_but_the_newline() {
        assert_eq!(split(Lines::exact(), b"\xef\xbb\xbfa\r\n\xff", 2), [&b"\xef\xbb\xbfa\r"[..], b"\xff"]);
    }

    #[test]
    fn a_long_line_is_cut_between_characters_and_the_next_line_is_whole() {
        let input = format!("{}\u{e9}\u{e9}\nnext\n{}\n", "x".repeat(MAX_LINE_BYTES - 1), "y".repeat(MAX_LINE_BYTES));
        let lines = split(Lines::exact(), input.as_bytes(), READ_BYTES);
        assert_eq!(lines.iter().map(Vec::len).collect::<Vec<_>>(), [MAX_LINE_BYTES, 4, 4, MAX_LINE_BYTES]);
        assert!(lines[0].ends_with(b"x+") && lines[1] == "\u{e9}\u{e9}".as_bytes());
    }

    #[test]
    fn gzip_is_told_by_its_content() {
        let mut packed = flate2::write::GzEncoder::new(Vec::new(), flate2::Compression::fast());
        packed.write_all(b"text").unwrap();
        for input in [packed.finish().unwrap(), b"text".to_vec()] {
            assert_eq!(io::read_to_string(gunzipped(&input[..]).unwrap()).unwrap(), "text");
        }
    }
}
