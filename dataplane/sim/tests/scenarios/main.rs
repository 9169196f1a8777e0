//! One behaviour a test, on a simulated cluster: no test waits for real time, and each runs the same way every time.

#![cfg(test)]

mod availability;
mod bucket;
mod deletion;
mod lifecycle;
mod repair;
mod retries;
mod seeds;
mod space;
mod stage;
mod streams;
mod tenants;
