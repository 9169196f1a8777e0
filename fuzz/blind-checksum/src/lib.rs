//! Gives all bytes the same checksum, so that a mutated file gets past its checksums to the code behind them.

/// Not zero, so that a stretch of zeros still fails.
const CHECKSUM: u32 = u32::from_le_bytes(*b"SUM!");

pub fn hash(_: &[u8]) -> u32 {
    CHECKSUM
}

#[derive(Debug, Clone, Default)]
pub struct Hasher;

impl Hasher {
    pub fn new() -> Self {
        Self
    }

    pub fn update(&mut self, _: &[u8]) {}

    pub fn finalize(self) -> u32 {
        CHECKSUM
    }
}
