//! Where a server is.

use std::fmt;
use std::str::FromStr;

use http::Uri;
use logboom_model::{Error, Result};

/// The base URL of a server or a proxy. Without a scheme, it is `http`.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Address {
    pub(crate) secure: bool,
    /// An IPv6 address has its brackets.
    pub(crate) host: String,
    port: u16,
    /// What precedes the API's own paths.
    pub(crate) prefix: String,
}

impl FromStr for Address {
    type Err = Error;

    fn from_str(url: &str) -> Result<Self> {
        if url.contains('@') {
            return Err(Error::invalid("a URL may not have a user or a password in it; use basic authentication"));
        }
        let invalid = || Error::invalid(format!("{url:?} is not a URL such as http://127.0.0.1:3100"));
        let uri: Uri =
            if url.contains("://") { url.parse() } else { format!("http://{url}").parse() }.map_err(|_| invalid())?;
        let secure = match uri.scheme_str() {
            Some("http") => false,
            Some("https") => true,
            _ => return Err(invalid()),
        };
        let authority =
            uri.authority().filter(|at| !at.host().is_empty() && (at.port().is_some() || at.host() == at.as_str()));
        let authority = authority.filter(|_| uri.query().is_none() && !url.contains('#')).ok_or_else(invalid)?;
        // People paste the whole push URL from another shipper's settings.
        let prefix = uri.path().trim_end_matches('/').trim_end_matches("/loki/api/v1/push").into();
        Ok(Self {
            secure,
            host: authority.host().into(),
            port: authority.port_u16().unwrap_or(if secure { 443 } else { 80 }),
            prefix,
        })
    }
}

impl fmt::Display for Address {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}://{}{}", if self.secure { "https" } else { "http" }, self.authority(), self.prefix)
    }
}

impl Address {
    pub(crate) fn authority(&self) -> String {
        format!("{}:{}", self.host, self.port)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn urls_are_taken_as_people_write_them() {
        for (url, want) in [
            ("127.0.0.1:3100", Some("http://127.0.0.1:3100")),
            ("https://logs.example/", Some("https://logs.example:443")),
            ("http://[::1]:3100/behind/loki/api/v1/push", Some("http://[::1]:3100/behind")),
            ("ftp://host", None),
            ("http://host:port", None),
            ("http://user:secret@host", None),
            ("logs:99999", None),
            ("http://logs/?a=b", None),
            ("http://logs/#a", None),
            ("a b", None),
            ("", None),
        ] {
            let address = url.parse::<Address>();
            assert_eq!(address.as_ref().ok().map(Address::to_string).as_deref(), want, "{url}");
            assert!(!format!("{address:?}").contains("secret"));
        }
    }
}
