//! The language, tested through the crate's public interface.

// So that the lints treat helpers as test code too.
#![cfg(test)]

mod discovery;
mod filters;
mod generate;
mod harness;
mod manual;
mod operators;
mod parsers;
mod properties;
mod ranges;
mod reference;
mod syntax;
mod templates;
