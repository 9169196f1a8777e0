//! Cursors as text: safe in a URL, versioned, and checksummed so that a mangled one is refused and never misread.

use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use logboom_model::codec::{DecodeError, Wire, seal, unseal};
use logboom_model::{Error, Result};

const MAX_TOKEN_BYTES: usize = 64 << 10;

/// The first byte of a token, which is also its version.
#[derive(Debug, Clone, Copy)]
pub(crate) enum Kind {
    Page = 1,
    Stream = 2,
}

pub(crate) fn encode(kind: Kind, value: &impl Wire) -> String {
    let mut bytes = Vec::with_capacity(128);
    bytes.push(kind as u8);
    value.put(&mut bytes);
    URL_SAFE_NO_PAD.encode(seal(bytes))
}

pub(crate) fn decode<T: Wire>(kind: Kind, token: &str) -> Result<T> {
    let mangled = || Error::invalid("the cursor is not valid; pass one exactly as a row gave it");
    let bytes =
        (token.len() <= MAX_TOKEN_BYTES).then(|| URL_SAFE_NO_PAD.decode(token).ok()).flatten().ok_or_else(mangled)?;
    match unseal(&bytes).ok().and_then(<[u8]>::split_first).ok_or_else(mangled)? {
        (found, value) if *found == kind as u8 => T::from_wire(value).map_err(|_| mangled()),
        (&found, _) if found > Kind::Stream as u8 => {
            Err(DecodeError::Version { what: "the cursor", found, supported: kind as u8 }.into())
        }
        _ => Err(Error::invalid("the cursor is of another kind: a query's continues a query, and a stream's a stream")),
    }
}

#[cfg(test)]
mod tests {
    use logboom_model::{Code, Position};

    use super::*;

    #[test]
    fn only_the_very_token_of_the_right_kind_decodes() {
        let token = encode(Kind::Page, &Position::default());
        assert_eq!(decode(Kind::Page, &token), Ok(Position::default()));
        assert!(decode::<Position>(Kind::Stream, &token).unwrap_err().message.contains("another kind"));
        for at in 0..token.len() {
            for mangled in [token[..at].to_string(), format!("{}_{}", &token[..at], &token[at + 1..])] {
                assert!(
                    mangled == token || decode::<Position>(Kind::Page, &mangled).unwrap_err().code == Code::Invalid
                );
            }
        }
    }
}
