//! The language, tested through the crate's public interface.

mod harness;
mod operators;
mod ranges;
