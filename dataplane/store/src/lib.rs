//! The second tier: pulls batches from the ingesters, writes them as segments to a majority of stores, and looks
//! after those segments for the rest of their life.
//!
//! Stores do not coordinate. Each compares the coverage that it holds with what the others hold and with what
//! placement wants, and acts alone: it fetches what it lacks, merges small files, and deletes a copy only after it
//! has seen enough others. The decisions are pure functions in `plan`.

mod catalog;
mod compact;
mod consume;
mod install;
mod pace;
mod plan;
mod repair;
mod retain;
mod scrub;
mod service;
mod store;

pub use service::add_services;
pub use store::Store;
