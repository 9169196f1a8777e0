//! Undoing a body's compression without ever holding more than the caller has room for.

use std::borrow::Cow;
use std::io::Read;

use flate2::bufread::{DeflateDecoder, MultiGzDecoder, ZlibDecoder};
use logboom_model::{Error, Result};

/// A guess at how much a body grows, when it does not say. Logs seldom shrink further.
const LIKELY_RATIO: usize = 12;

/// No deflate stream grows by more than this, so a stated size above it is a lie.
const DEFLATE_MAX_RATIO: usize = 1032;

/// A `Content-Encoding`.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Encoding {
    /// Nothing to undo.
    Identity,
    /// RFC 1952.
    Gzip,
    /// RFC 1951 as Loki's clients send it, or inside zlib's header as HTTP defines it.
    Deflate,
}

/// The outcome of unpacking into a limited room.
#[derive(Debug, PartialEq, Eq)]
pub enum Unpacked<T> {
    /// All of it fitted.
    Whole(T),
    /// It takes at least this many bytes.
    Needs(usize),
}

impl Encoding {
    /// Reads the header's value. `snappy` only describes a protobuf body, which is always compressed so.
    pub fn parse(name: &str) -> Result<Self> {
        match name.trim().to_ascii_lowercase().as_str() {
            "" | "identity" | "snappy" => Ok(Self::Identity),
            "gzip" | "x-gzip" => Ok(Self::Gzip),
            "deflate" => Ok(Self::Deflate),
            _ => {
                Err(Error::invalid(format!("Content-Encoding {name:?} is not supported: use gzip, deflate or snappy")))
            }
        }
    }

    /// How large `body` probably is once undone.
    pub fn likely_size(self, body: &[u8]) -> usize {
        let stated = body.last_chunk().map(|trailer| u32::from_le_bytes(*trailer) as usize);
        match (self, stated) {
            (Self::Identity, _) => body.len(),
            (Self::Gzip, Some(stated)) if stated / DEFLATE_MAX_RATIO <= body.len() => stated,
            _ => body.len().saturating_mul(LIKELY_RATIO),
        }
    }

    /// Undoes the encoding, if the result fits in `room` bytes.
    pub fn undo(self, body: &[u8], room: usize) -> Result<Unpacked<Cow<'_, [u8]>>> {
        let (name, reader): (_, &mut dyn Read) = match (self, body) {
            (Self::Identity, _) if body.len() > room => return Ok(Unpacked::Needs(body.len())),
            (Self::Identity, _) => return Ok(Unpacked::Whole(body.into())),
            (Self::Gzip, _) => ("gzip", &mut MultiGzDecoder::new(body)),
            (Self::Deflate, [method, flags, ..]) if is_zlib_header(*method, *flags) => {
                ("deflate", &mut ZlibDecoder::new(body))
            }
            (Self::Deflate, _) => ("deflate", &mut DeflateDecoder::new(body)),
        };
        let mut plain = Vec::with_capacity(room + 1);
        match reader.take(room as u64 + 1).read_to_end(&mut plain) {
            Ok(size) if size > room => Ok(Unpacked::Needs(size)),
            Ok(_) => Ok(Unpacked::Whole(plain.into())),
            Err(error) => Err(Error::invalid(format!("{name} body, after {} bytes of output: {error}", plain.len()))),
        }
    }
}

fn is_zlib_header(method: u8, flags: u8) -> bool {
    method & 0x0f == 8 && u16::from_be_bytes([method, flags]).is_multiple_of(31)
}

/// Undoes snappy's block format, if the result fits in `room` bytes.
pub fn unsnap(body: &[u8], room: usize) -> Result<Unpacked<Vec<u8>>> {
    /// The longest copy makes 64 bytes out of 3, so a stated size above this is a lie.
    const MAX_RATIO: usize = 22;

    let invalid = |problem: String| {
        let advice = "send protobuf in snappy's block format, or JSON with Content-Type: application/json";
        Error::invalid(format!("the body cannot be decompressed ({problem}); {advice}"))
    };
    match snap::raw::decompress_len(body).map_err(|error| invalid(error.to_string()))? {
        size if size / MAX_RATIO > body.len() => {
            Err(invalid(format!("snappy: {} bytes cannot hold {size}", body.len())))
        }
        size if size > room => Ok(Unpacked::Needs(size)),
        _ => snap::raw::Decoder::new()
            .decompress_vec(body)
            .map(Unpacked::Whole)
            .map_err(|error| invalid(error.to_string())),
    }
}

#[cfg(test)]
mod tests {
    use flate2::Compression;
    use flate2::bufread::{DeflateEncoder, GzEncoder, ZlibEncoder};
    use proptest::prelude::*;

    use super::super::samples::{Damage, seeded};
    use super::*;

    fn packed(plain: &[u8]) -> [(Encoding, Vec<u8>); 4] {
        let level = Compression::fast();
        let (head, tail) = plain.split_at(plain.len() / 2);
        let all = |encoder: &mut dyn Read| {
            let mut body = Vec::new();
            encoder.read_to_end(&mut body).unwrap();
            body
        };
        [
            (Encoding::Identity, plain.to_vec()),
            (Encoding::Gzip, all(&mut GzEncoder::new(head, level).chain(GzEncoder::new(tail, level)))),
            (Encoding::Deflate, all(&mut DeflateEncoder::new(plain, level))),
            (Encoding::Deflate, all(&mut ZlibEncoder::new(plain, level))),
        ]
    }

    #[test]
    fn a_body_that_is_cut_short_is_an_error_and_not_a_shorter_body() {
        for (encoding, body) in &packed(&(0..=255).collect::<Vec<u8>>())[1..] {
            let error = encoding.undo(&body[..body.len() - 20], 1000).unwrap_err();
            assert!(error.message.contains("bytes of output"), "{error}");
        }
    }

    #[test]
    fn a_snappy_header_that_lies_is_malformed() {
        assert!(unsnap(b"\xff\xff\xff\xff\x07", usize::MAX).unwrap_err().message.contains("cannot hold"));
    }

    proptest! {
        #![proptest_config(ProptestConfig { cases: 32, ..seeded() })]

        #[test]
        fn output_is_exact_and_never_passes_the_room(
            plain in prop::collection::vec(0..4u8, 1..300),
            damage in Damage::any(),
        ) {
            let size = plain.len();
            for (encoding, body) in packed(&plain) {
                prop_assert_eq!(encoding.undo(&body, size), Ok(Unpacked::Whole(plain[..].into())));
                prop_assert_eq!(encoding.undo(&body, size - 1), Ok(Unpacked::Needs(size)));
                let damaged = damage.apply(body);
                prop_assert!(!matches!(encoding.undo(&damaged, size), Ok(Unpacked::Whole(out)) if out.len() > size));
            }
            let body = snap::raw::Encoder::new().compress_vec(&plain).unwrap();
            prop_assert_eq!(unsnap(&body, size - 1), Ok(Unpacked::Needs(size)));
            prop_assert_eq!(unsnap(&body, size), Ok(Unpacked::Whole(plain)));
            prop_assert!(!matches!(unsnap(&damage.apply(body), size), Ok(Unpacked::Whole(out)) if out.len() > size));
        }
    }
}
