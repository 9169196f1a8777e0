//! Finds a text in a block's patterns, and through them in its rows, with no line rebuilt.
//!
//! Masking keeps substrings: if a fragment has the needle, its pattern has the masked needle. For a needle without
//! digits that no cut can divide, the converse holds too.

use logboom_model::{Column, Result};
use memchr::memmem::Finder;

use super::pattern::{HEX, mask_decimal};
use super::{Body, LineReader, OVERFLOW, uncut_pieces};
use crate::find::find_rows;
use crate::id_runs::is_hex;

/// Patterns with hexadecimal digits are compared at every place, with no more of the needle than this.
const MAX_COMPARED_BYTES: usize = 32;

/// Whether a line, or every text of a pattern, has a needle.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Match {
    No,
    Maybe,
    Yes,
}

/// The longest piece of a needle that lies within one fragment, masked.
struct Probe {
    finder: Finder<'static>,
    is_whole: bool,
}

/// A text to search for.
pub(crate) struct Needle {
    pub finder: Finder<'static>,
    has_digits: bool,
    /// Its last word, if a key may start with it.
    last_word: Option<Vec<u8>>,
    /// For blocks in which no key does, and for the others.
    probes: [Probe; 2],
}

impl Needle {
    pub fn new(text: &[u8]) -> Self {
        let pieces = [false, true].map(|may_start_key| uncut_pieces(text, |_| may_start_key));
        let last_word = pieces[1].last().filter(|_| pieces[0] != pieces[1]).map(|last| text[last.clone()].to_vec());
        let probes = pieces.map(|pieces| {
            let longest = &text[pieces.into_iter().max_by_key(ExactSizeIterator::len).unwrap_or_default()];
            let masked: Vec<_> = longest.iter().copied().map(mask_decimal).collect();
            Probe { finder: Finder::new(&masked).into_owned(), is_whole: longest.len() == text.len() }
        });
        Self {
            finder: Finder::new(text).into_owned(),
            has_digits: text.iter().any(u8::is_ascii_digit),
            last_word,
            probes,
        }
    }
}

/// Whether a pattern with hexadecimal digits may have a text that masks to `probe`.
fn fits_hex(pattern: &[u8], probe: &[u8]) -> bool {
    let probe = &probe[..probe.len().min(MAX_COMPARED_BYTES)];
    let fits = |(found, wanted): (&u8, &u8)| found == wanted || (*found == HEX && is_hex(*wanted));
    pattern.windows(probe.len()).any(|window| window.iter().zip(probe).all(fits))
}

impl LineReader {
    /// Raises each of `matches`, which go with `rows`, to what its line has of `needle`.
    pub fn search(
        &mut self,
        needle: &Needle,
        rows: &[usize],
        body: &mut Body<'_>,
        matches: &mut [Match],
    ) -> Result<()> {
        let overflows = self.columns().get(OVERFLOW).is_some_and(|column| !column.patterns.is_empty());
        let starts_key =
            |word: &Vec<u8>| overflows || (0..self.columns().len()).any(|at| self.heading(at).0.starts_with(word));
        let probe = &needle.probes[usize::from(needle.last_word.as_ref().is_some_and(starts_key))];
        self.unpack_patterns(body)?;
        let verdicts = self.shelves.each_ref().map(|patterns| search_patterns(patterns, needle, probe));
        let mut fragment = Vec::new();
        for at in 0..self.columns().len() {
            let verdicts = &verdicts[self.columns()[at].shelf][self.columns()[at].patterns.clone()];
            if verdicts.iter().all(|verdict| *verdict == Match::No) {
                continue;
            }
            self.unpack_ids(at, body)?;
            let verdict = |id: u64| verdicts.get(id as usize).copied().unwrap_or(Match::No);
            if !probe.is_whole || !verdicts.contains(&Match::Maybe) {
                let ids = &self.columns()[at].ids;
                rows.iter().zip(&mut *matches).for_each(|(row, found)| *found = verdict(ids[*row]).max(*found));
                continue;
            }
            // The needle cannot reach beyond a fragment, so the other columns stay packed.
            for (&row, found) in rows.iter().zip(&mut *matches).filter(|(_, found)| **found != Match::Yes) {
                let has_it = match verdict(self.columns()[at].ids[row]) {
                    Match::Maybe => {
                        self.unpack_numbers(at, body)?;
                        fragment.clear();
                        self.put_fragment(at, row, &mut fragment);
                        needle.finder.find(&fragment).is_some()
                    }
                    verdict => verdict == Match::Yes,
                };
                *found = if has_it { Match::Yes } else { *found };
            }
        }
        Ok(())
    }
}

fn search_patterns(patterns: &Column, needle: &Needle, probe: &Probe) -> Vec<Match> {
    let mut verdicts = vec![Match::No; patterns.len()];
    find_rows(patterns, &Finder::new(&[HEX]), 0..patterns.len(), |at| {
        verdicts[at] = if fits_hex(patterns.get(at), probe.finder.needle()) { Match::Maybe } else { Match::No };
    });
    find_rows(patterns, &probe.finder, 0..patterns.len(), |at| {
        let is_sure = !needle.has_digits && (probe.is_whole || needle.finder.find(patterns.get(at)).is_some());
        verdicts[at] = if is_sure { Match::Yes } else { Match::Maybe };
    });
    verdicts
}
