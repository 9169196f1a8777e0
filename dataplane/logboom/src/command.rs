//! The commands that are not members. Results go to standard output, and all else to standard error.

mod admin;
mod agent;
mod completions;
mod context;
mod inspect;
mod push;
mod read;
mod samples;
mod status;

pub use admin::admin;
pub use agent::{agent, forward};
pub use completions::completions;
pub use inspect::inspect;
pub use push::push;
pub use read::{labels, query, tail};
pub use status::status;

/// How often a command that someone is waiting for tries again, before it reports the failure.
const FEW_RETRIES: u32 = 5;
