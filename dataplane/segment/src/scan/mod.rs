//! Answers a question from segments and logged batches, on all cores.
//!
//! The work is a queue of [`Piece`]s in time order. A part is opened into those of its blocks that the selector and
//! the skip filter leave. A block or a batch goes to a sink, which unpacks only the columns that it needs. A sink
//! that has enough narrows its time range, and the rest of the queue is dropped unread.

mod batches;
mod logs;
mod metric;
mod piece;
mod queue;
mod rows;
mod search;
mod series;
mod verdicts;

pub use crate::label_index::selects;
pub use batches::Batches;
pub use logs::{Page, Paging, logs, match_batch};
pub use metric::metric;
pub use piece::Piece;
pub use queue::{Scan, Witness};
pub use series::{StreamSet, series};
