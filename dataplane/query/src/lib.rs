//! Queries and streams, from any member, over both tiers.
//!
//! A query *gathers* what the ingesters hold, then what the stores hold; in that order, a batch that moves between
//! them is seen at least once. It *plans* which one member reads each range, sends each its share, and merges what
//! comes back. If a range has moved by then, or its holder fails, the query is planned again.
//!
//! A stream is a query that remembers, in its cursor, which batches it has sent.

mod confine;
mod gather;
mod limits;
mod plan;
mod querier;
mod service;
mod slots;
mod stream;
mod token;

pub use logboom_segment::scan::Page;
pub use querier::{Answer, Paging, Querier, Scope, page_cursor, parse_page_cursor};
pub use service::{Holder, add_services};
pub use stream::{Event, Start, Stream, Streams, check_stream_cursor};
