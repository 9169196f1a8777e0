//! A client of Logboom's HTTP API, for reading and administering. Lines are sent by `logboom-agent`'s client.
//!
//! A [`Client`] knows one or more addresses of one cluster. [`Rows`] come from an export or a live stream, and continue
//! by cursor when a connection breaks, so none is lost or repeated. A client that has never reached a node fails at
//! once, because its address is probably wrong.

mod admin;
mod connection;
mod metric;
mod rows;

pub use admin::Action;
pub use connection::Client;
pub use logboom_http::Address;
pub use metric::{Answer, Sample};
pub use rows::{Event, Line, Read, Rows, Stats};
