//! Segments as a whole: written, merged, damaged and scanned, and always compared with a plain list of the records.

#![cfg(test)]

mod columns;
mod corpus;
mod damage;
mod scan;
