//! The language, tested through the crate's public interface.

mod filters;
mod generate;
mod harness;
mod operators;
mod parsers;
mod properties;
mod ranges;
mod reference;
mod syntax;
mod templates;
