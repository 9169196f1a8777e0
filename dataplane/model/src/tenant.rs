//! The owner of a set of logs.

use std::fmt;
use std::str::FromStr;
use std::sync::Arc;

use crate::Error;
use crate::codec::{DecodeError, Put, Reader, Wire};

/// Loki's limit, so that every name in use there works here.
const MAX_NAME_BYTES: usize = 150;

/// A validated tenant name. The default is the tenant of requests that name none.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct TenantId(Arc<str>);

impl TenantId {
    /// The name.
    pub fn as_str(&self) -> &str {
        &self.0
    }
}

impl Default for TenantId {
    fn default() -> Self {
        Self("default".into())
    }
}

impl FromStr for TenantId {
    type Err = Error;

    fn from_str(name: &str) -> Result<Self, Error> {
        if !(1..=MAX_NAME_BYTES).contains(&name.len()) {
            return Err(Error::invalid(format!("a tenant name has 1 to {MAX_NAME_BYTES} bytes, not {}", name.len())));
        }
        let allowed = |c: char| c.is_ascii_alphanumeric() || "!-_.*'()".contains(c);
        if !name.chars().all(allowed) || matches!(name, "." | "..") {
            return Err(Error::invalid(format!("tenant {name:?} is not valid: use letters, digits and !-_.*'()")));
        }
        Ok(Self(name.into()))
    }
}

impl fmt::Display for TenantId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0)
    }
}

impl Wire for TenantId {
    fn put(&self, out: &mut Vec<u8>) {
        out.put_prefixed(self.0.as_bytes());
    }

    fn read(input: &mut Reader<'_>) -> Result<Self, DecodeError> {
        input.text()?.parse().map_err(|_| DecodeError::Malformed("a tenant name is not valid"))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn names_that_could_be_paths_or_lists_are_refused() {
        for (name, valid) in
            [("team-a.1", true), ("", false), ("..", false), ("a/b", false), ("a|b", false), ("é", false)]
        {
            assert_eq!(name.parse::<TenantId>().is_ok(), valid, "{name:?}");
        }
        assert!("x".repeat(151).parse::<TenantId>().is_err());
    }
}
