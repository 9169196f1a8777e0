//! The store's file format, and the scan that answers queries from it.
//!
//! A segment is an immutable file of one [`Partition`]. Every byte of it is under a checksum.
//!
//! ```text
//! segment = magic | part... | footer | footer size | footer checksum
//! part    = block... | filter page... | index
//! block   = timestamps | record ids | metadata | minutes | lines      (each read and checked on its own)
//! ```
//!
//! A *part* is some tens of megabytes of lines, sorted by stream and time, and stands alone: its index names its
//! streams and blocks, and its skip filter says which blocks may hold a text. So a large part is compressed once,
//! and [`merge`] only copies it. The *footer* states the file's coverage and lists its parts.

mod block;
mod columnar;
mod cuts;
mod dictionary;
mod erasure;
mod filter;
mod find;
mod footer;
mod id_runs;
mod index;
mod label_index;
mod merge;
mod numbers;
mod packing;
mod planes;
mod reader;
mod record_ids;
pub mod scan;
mod writer;

pub use erasure::Erasure;
pub use footer::{Partition, SegmentId, Summary};
pub use merge::merge;
pub use reader::{IndexCache, Layouts, Segment};
pub use writer::{Built, build};

/// The first bytes of every segment.
pub const MAGIC: &[u8; 8] = b"LBSEGMNT";
