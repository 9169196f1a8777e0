//! The frame of a store's small files and objects.
//!
//! ```text
//! magic | version | content | checksum
//! ```

use logboom_model::codec::{DecodeError, Reader, Wire, ensure, seal, unseal};

/// One kind of small file.
pub(crate) struct Envelope {
    pub magic: &'static [u8; 8],
    pub version: u8,
    /// For errors.
    pub what: &'static str,
}

impl Envelope {
    pub fn seal(&self, content: &impl Wire) -> Vec<u8> {
        let mut bytes = [&self.magic[..], &[self.version]].concat();
        content.put(&mut bytes);
        seal(bytes)
    }

    /// The version is under the checksum, so that a flipped bit never passes for a later release.
    pub fn open<T: Wire>(&self, bytes: &[u8]) -> Result<T, DecodeError> {
        let mut input = Reader::new(unseal(bytes)?);
        ensure(input.array()? == *self.magic, "it is another kind of file")?;
        input.version(self.what, self.version)?;
        T::from_wire(input.rest())
    }
}

#[cfg(test)]
mod tests {
    use logboom_model::Timestamp;

    use super::*;

    #[test]
    fn damage_is_told_from_a_later_version() {
        let envelope = Envelope { magic: b"LBSAMPLE", version: 1, what: "the sample" };
        let bytes = envelope.seal(&Timestamp(7));
        assert_eq!(envelope.open(&bytes), Ok(Timestamp(7)));
        for at in 0..bytes.len() {
            let mut flipped = bytes.clone();
            flipped[at] ^= 2;
            for damaged in [&flipped[..], &bytes[..at]] {
                assert!(matches!(envelope.open::<Timestamp>(damaged), Err(DecodeError::Malformed(_))), "byte {at}");
            }
        }
        let later = Envelope { version: 2, ..envelope }.seal(&Timestamp(7));
        assert!(matches!(envelope.open::<Timestamp>(&later), Err(DecodeError::Version { found: 2, .. })));
    }
}
