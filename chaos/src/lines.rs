//! Numbered lines. A line's text and labels follow from its number, so any row can be checked by itself.

use std::ops::Range;

/// Lines in one push.
const BATCH_LINES: u64 = 25;
/// Batches take turns through this many values of the label `lane`.
pub const LANES: u64 = 8;
/// This many batches in a row share a value of the label `chapter`.
const CHAPTER_BATCHES: u64 = 100;
/// One line in so many is marked as rare.
const RARE_EVERY: u64 = 97;

/// One push, numbered from zero.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Batch(pub u64);

impl Batch {
    pub fn of_line(number: u64) -> Self {
        Self(number / BATCH_LINES)
    }

    pub fn lines(self) -> Range<u64> {
        self.0 * BATCH_LINES..(self.0 + 1) * BATCH_LINES
    }

    pub fn chapter(self) -> u64 {
        self.0 / CHAPTER_BATCHES
    }

    fn lane(self) -> u64 {
        self.0 % LANES
    }

    pub fn labels(self) -> [(&'static str, String); 3] {
        [("app", "chaos".to_owned()), ("chapter", self.chapter().to_string()), ("lane", self.lane().to_string())]
    }
}

/// The text of a line.
pub fn text(number: u64) -> String {
    let kind = if number.is_multiple_of(RARE_EVERY) { "rare" } else { "common" };
    let mut random = fastrand::Rng::with_seed(number);
    format!("{number} kind={kind} id={:032x} {}", random.u128(..), "é\"\\ filler".repeat(random.usize(1..12)))
}

/// The number of a line, if it is exactly as it was written.
pub fn number(line: &str) -> Option<u64> {
    line.split_once(' ')?.0.parse().ok().filter(|&number| text(number) == line)
}

/// The lines that a query or a stream asks for.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Selection {
    All,
    Rare,
    Lane(u64),
    Chapter(u64),
}

impl Selection {
    pub fn query(self) -> String {
        match self {
            Self::All => r#"{app="chaos"}"#.to_owned(),
            Self::Rare => r#"{app="chaos"} |= "kind=rare""#.to_owned(),
            Self::Lane(lane) => format!(r#"{{lane="{lane}"}}"#),
            Self::Chapter(chapter) => format!(r#"{{chapter="{chapter}"}}"#),
        }
    }

    pub fn holds(self, number: u64) -> bool {
        match self {
            Self::All => true,
            Self::Rare => number.is_multiple_of(RARE_EVERY),
            Self::Lane(lane) => Batch::of_line(number).lane() == lane,
            Self::Chapter(chapter) => Batch::of_line(number).chapter() == chapter,
        }
    }
}
