//! The container runtime's format: `TIME STREAM FLAG TEXT`, where the flag `P` says that the line goes on.
//!
//! Fragments are joined for each stream apart, since those of standard output and standard error interleave, and
//! across files, since a rotation may fall between two.

use logboom_model::Timestamp;

use crate::text::MAX_LINE_BYTES;

/// A line that is still open after this many others is given as it is. It keeps the place to resume from close.
const MAX_LINES_WHILE_OPEN: u32 = 1000;

/// A whole line, with the time of its first fragment.
#[derive(Debug, PartialEq, Eq)]
pub(super) struct Joined {
    /// `None` for a line that is not in the format, and is passed on as it is.
    pub time: Option<Timestamp>,
    pub text: Vec<u8>,
    pub continued: bool,
}

#[derive(Debug, Default)]
pub(super) struct Joiner {
    /// For standard output and standard error.
    open: [Option<Joined>; 2],
    lines_while_open: u32,
}

/// The time that a line begins with, and what follows it.
pub(crate) fn split_time(line: &[u8]) -> Option<(Timestamp, &[u8])> {
    static PARSER: jiff::fmt::temporal::DateTimeParser = jiff::fmt::temporal::DateTimeParser::new();
    let space = memchr::memchr(b' ', &line[..line.len().min(40)])?;
    let time = PARSER.parse_timestamp(&line[..space]).ok()?.as_nanosecond().try_into().ok()?;
    Some((Timestamp(time), &line[space + 1..]))
}

fn parse(line: &[u8]) -> Option<(Timestamp, usize, bool, &[u8])> {
    let (time, rest) = split_time(line)?;
    let mut fields = rest.splitn(3, |byte| *byte == b' ');
    let stream = fields.next().and_then(|stream| [b"stdout", b"stderr"].iter().position(|name| *name == stream))?;
    Some((time, stream, fields.next()?.starts_with(b"P"), fields.next().unwrap_or_default()))
}

impl Joiner {
    pub fn is_open(&self) -> bool {
        self.open.iter().any(Option::is_some)
    }

    /// Takes one line of the file, and adds to `whole` the lines that it completes.
    pub fn push(&mut self, line: &[u8], whole: &mut Vec<Joined>) {
        let Some((time, stream, partial, text)) = parse(line) else {
            return whole.push(Joined { time: None, text: line.into(), continued: false });
        };
        let open = &mut self.open[stream];
        whole.extend(open.take_if(|open| open.text.len() + text.len() > MAX_LINE_BYTES));
        open.get_or_insert_with(|| Joined { time: Some(time), text: Vec::new(), continued: true })
            .text
            .extend_from_slice(text);
        if !partial {
            whole.extend(open.take().map(|line| Joined { continued: false, ..line }));
        }
        self.lines_while_open = if self.is_open() { self.lines_while_open + 1 } else { 0 };
        if self.lines_while_open > MAX_LINES_WHILE_OPEN {
            self.close(true, whole);
        }
    }

    /// Gives the open lines as they are: `continued` unless their container has ended.
    pub fn close(&mut self, continued: bool, whole: &mut Vec<Joined>) {
        self.lines_while_open = 0;
        whole.extend(self.open.iter_mut().filter_map(Option::take).map(|line| Joined { continued, ..line }));
    }
}
