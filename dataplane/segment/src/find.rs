//! Searches in bytes, many at a time.

use std::ops::Range;

use logboom_model::Column;
use memchr::memmem::Finder;

/// Calls `found` with each of `rows` that has the finder's text, in order. All are searched at once.
pub(crate) fn find_rows(values: &Column, finder: &Finder<'_>, rows: Range<usize>, mut found: impl FnMut(usize)) {
    let span = values.span(rows);
    let mut from = span.start;
    while let Some(hit) = finder.find(&values.bytes()[from..span.end]).map(|hit| from + hit) {
        let row = values.row_at(hit);
        from = values.span(row..row + 1).end;
        // Values have no separator, so a hit may straddle two.
        if hit + finder.needle().len() <= from {
            found(row);
        }
    }
}
