//! Printing what others wrote. A pipe gets it byte for byte; a terminal gets no character that could command it, and
//! only our own colours.

pub mod lines;
pub mod table;

use std::fmt::{self, Write as _};
use std::io::{self, BufWriter, IsTerminal, Stdout, Write};

use anyhow::Result;
use clap::ColorChoice;
use clap::builder::styling::{AnsiColor, Style};
use rustix::event::{PollFd, PollFlags, poll};

const BUFFER_BYTES: usize = 64 << 10;

pub const PLAIN: Style = Style::new();
pub const FAINT: Style = Style::new().dimmed();
pub const STRONG: Style = Style::new().bold();
pub const NAME: Style = AnsiColor::Cyan.on_default();
pub const GOOD: Style = AnsiColor::Green.on_default();
pub const DOUBTFUL: Style = AnsiColor::Yellow.on_default();
pub const BAD: Style = AnsiColor::Red.on_default();

/// Standard output has no reader any more, as after `| head`. That ends a command, and is no failure.
#[derive(Debug, thiserror::Error)]
#[error("standard output is closed")]
pub struct Closed;

/// Buffered standard output.
pub struct Output {
    out: BufWriter<Stdout>,
    terminal: bool,
    coloured: bool,
}

impl Output {
    /// Without colour.
    pub fn new() -> Self {
        Self::coloured(ColorChoice::Never)
    }

    /// Colour in a pipe is for a pager, so that counts as a terminal.
    pub fn coloured(choice: ColorChoice) -> Self {
        let terminal = io::stdout().is_terminal() || choice == ColorChoice::Always;
        let coloured =
            choice == ColorChoice::Always || (choice == ColorChoice::Auto && terminal && colour_is_welcome());
        Self { terminal, coloured, out: BufWriter::with_capacity(BUFFER_BYTES, io::stdout()) }
    }

    /// Whether a person reads it.
    pub fn is_terminal(&self) -> bool {
        self.terminal
    }

    /// Prints a part of a line.
    pub fn part(&mut self, style: Style, text: impl AsRef<[u8]>) -> Result<()> {
        let (text, style) = (text.as_ref(), if self.coloured { style } else { PLAIN });
        checked(match self.terminal {
            true if !text.is_empty() => write!(self.out, "{style}{}{style:#}", harmless(text)),
            _ => self.out.write_all(text),
        })
    }

    /// Prints `text`, and ends the line.
    pub fn line(&mut self, style: Style, text: impl AsRef<[u8]>) -> Result<()> {
        self.part(style, text)?;
        checked(self.out.write_all(b"\n"))
    }

    /// Prints `text` plainly, and ends the line.
    pub fn text(&mut self, text: impl fmt::Display) -> Result<()> {
        self.line(PLAIN, text.to_string())
    }

    pub fn flush(&mut self) -> Result<()> {
        checked(self.out.flush())
    }
}

fn checked(written: io::Result<()>) -> Result<()> {
    written.map_err(|error| match error.kind() {
        io::ErrorKind::BrokenPipe => Closed.into(),
        _ => anyhow::Error::new(error).context("cannot write to standard output"),
    })
}

/// Completes when standard output loses its reader, which a command that has nothing to write would never learn.
pub async fn closed() -> Closed {
    let wait = || rustix::io::retry_on_intr(|| poll(&mut [PollFd::new(&io::stdout(), PollFlags::empty())], None));
    match tokio::task::spawn_blocking(wait).await {
        Ok(Ok(_)) => Closed,
        _ => std::future::pending().await,
    }
}

/// Whether the environment lets a terminal have colour.
pub fn colour_is_welcome() -> bool {
    std::env::var_os("NO_COLOR").is_none_or(|value| value.is_empty())
        && std::env::var_os("TERM").is_none_or(|name| name != "dumb")
}

/// Says something on standard error. If that is closed, there is nobody to tell.
pub fn tell(message: impl fmt::Display) {
    let lines: Vec<_> = message.to_string().lines().map(|line| harmless(line.as_bytes())).collect();
    _ = writeln!(io::stderr(), "{}", lines.join("\n"));
}

/// Spells out control characters other than tabs, those that reorder text, and bytes that are not UTF-8. Characters are
/// escaped as in JSON, so a JSON text stays one.
pub fn harmless(bytes: &[u8]) -> String {
    let mut text = String::with_capacity(bytes.len());
    for chunk in bytes.utf8_chunks() {
        for character in chunk.valid().chars() {
            match character {
                '\n' => text.push_str("\\n"),
                '\r' => text.push_str("\\r"),
                '\0'..='\x08'
                | '\x0b'..='\x1f'
                | '\x7f'..='\u{9f}'
                | '\u{202a}'..='\u{202e}'
                | '\u{2066}'..='\u{2069}' => {
                    _ = write!(text, "\\u{:04x}", u32::from(character));
                }
                _ => text.push(character),
            }
        }
        _ = write!(text, "{}", chunk.invalid().escape_ascii());
    }
    text
}

/// A size rounded for reading, as in `1.5 GiB`.
pub fn size(bytes: u64) -> String {
    match (bytes.checked_ilog(1024).unwrap_or(0) as usize).checked_sub(1) {
        None => format!("{bytes} B"),
        Some(at) => format!("{:.1} {}iB", bytes as f64 / 1024f64.powi(at as i32 + 1), &"KMGTPE"[at..=at]),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn nothing_that_commands_a_terminal_is_left() {
        for (line, want) in [
            (&b"caf\xc3\xa9\tok"[..], "café\tok"),
            (b"\x1b]0;title\x07\r\n", r"\u001b]0;title\u0007\r\n"),
            (b"\xc2\x9b2J \x9b2J \xe2\x80\xae", r"\u009b2J \x9b2J \u202e"),
        ] {
            assert_eq!(harmless(line), want);
        }
    }

    #[test]
    fn sizes_take_the_largest_unit() {
        assert_eq!([0, 1023, 1536, u64::MAX].map(size), ["0 B", "1023 B", "1.5 KiB", "16.0 EiB"]);
    }
}
