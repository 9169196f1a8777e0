//! The columnar layout of a block's lines. It knows JSON, logfmt and free text, and restores the exact bytes.
//!
//! A line is [cut](split) into *fragments*, and each goes to the *column* of its key or its place. A row's *shape*
//! lists its columns. A fragment is stored as the id of its [*pattern*](pattern), and the numbers that fill that in:
//!
//! ```text
//! line       {"level":"warn",  "took":12.5,  "trace":"4bf92f35"}
//! patterns   {"level":"warn",  "took":00.0,  "trace":"11111111"}
//! numbers                      125           0x4bf92f35
//! ```
//!
//! The distinct patterns of a block are a few kilobytes. A phrase is [searched](search) in those, a filter on one
//! field [reads one column](project), and a line is rebuilt only when it is asked for.
//!
//! ```text
//! lines     = directory | patterns | column...
//! directory = headings | shapes | each row's shape | patterns of the columns that have few
//! column    = each fragment's pattern | lane...          a lane has the first number of each fragment, or the second
//! ```

mod lanes;
mod pattern;
mod project;
mod read;
mod search;
mod split;
mod write;

pub(crate) use project::Classes;
pub(crate) use read::{Body, LineReader};
pub(crate) use search::{Match, Needle};
pub(crate) use split::uncut_pieces;
pub(crate) use write::LineWriter;

/// A column's number fits a byte. A block with more keys than this keeps the others in one column.
const MAX_COLUMNS: usize = 160;

/// Takes the rest of a line that needs a column when there can be no more. Its fragments may start with any key.
const OVERFLOW: usize = 0;

/// A block with more bytes of lines, which only a huge line makes, is stored plain.
const MAX_LINE_BYTES: usize = 4 << 20;
