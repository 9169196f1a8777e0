//! The rules that people write in settings, compiled. No I/O happens here.
//!
//! The model checks what it can without a regex engine or a query parser. [`Policies::new`] checks the rest, so
//! whoever accepts settings calls both.

pub mod pattern;
mod policies;
mod relabel;
mod retention;

pub use policies::{Policies, Policy};
pub use relabel::Rules;
pub use retention::{Expired, Retention};
