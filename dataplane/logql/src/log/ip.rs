//! `ip("…")`: an address, an inclusive range or a CIDR block, in IPv4 or IPv6.

use std::fmt;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};
use std::ops::RangeInclusive;

use crate::syntax::Quoted;

#[derive(Debug, Clone)]
pub(crate) struct IpRange {
    source: String,
    /// Both ends are of one family.
    addresses: RangeInclusive<IpAddr>,
}

impl IpRange {
    pub(crate) fn parse(source: String) -> Result<Self, String> {
        let addresses = addresses(&source).ok_or("expected an IP address, a range such as a-b, or a CIDR block")?;
        Ok(Self { source, addresses })
    }

    /// Whether all of `text` is an address in the range.
    pub(super) fn contains(&self, text: &[u8]) -> bool {
        let address = str::from_utf8(text).ok().and_then(|text| text.parse::<IpAddr>().ok());
        address.is_some_and(|address| self.addresses.contains(&address))
    }

    /// Whether `line` holds a whole address in the range. A full stop or a colon may stand next to it.
    pub(super) fn is_in(&self, line: &[u8]) -> bool {
        let v6 = self.addresses.start().is_ipv6();
        let belongs =
            |byte: &u8| byte.is_ascii_digit() || *byte == b'.' || (v6 && (byte.is_ascii_alphabetic() || *byte == b':'));
        line.split(|byte| !belongs(byte)).filter(|run| run.len() >= 2).any(|mut run| {
            while let [b'.', rest @ ..] | [rest @ .., b'.'] = run {
                run = rest;
            }
            if !v6 {
                return self.contains(run);
            }
            let run =
                run.strip_suffix(b":").filter(|rest| !rest.ends_with(b":") || rest.ends_with(b"::")).unwrap_or(run);
            // As in `peer:2001:db8::1`, where the first part is no group of the address.
            let labelled =
                memchr::memchr(b':', run).filter(|&at| at == 0 || !run[..at].iter().all(u8::is_ascii_hexdigit));
            self.contains(run) || labelled.is_some_and(|at| self.contains(&run[at + 1..]))
        })
    }
}

fn addresses(text: &str) -> Option<RangeInclusive<IpAddr>> {
    if let Some((address, prefix)) = text.split_once('/') {
        let prefix: u32 = prefix.parse().ok()?;
        return match address.parse().ok()? {
            IpAddr::V4(address) if prefix <= Ipv4Addr::BITS => {
                let host = Ipv4Addr::from_bits(u32::MAX.unbounded_shr(prefix));
                Some((address & !host).into()..=(address | host).into())
            }
            IpAddr::V6(address) if prefix <= Ipv6Addr::BITS => {
                let host = Ipv6Addr::from_bits(u128::MAX.unbounded_shr(prefix));
                Some((address & !host).into()..=(address | host).into())
            }
            _ => None,
        };
    }
    let (first, last) = text.split_once('-').unwrap_or((text, text));
    let (first, last): (IpAddr, IpAddr) = (first.parse().ok()?, last.parse().ok()?);
    (first.is_ipv4() == last.is_ipv4() && first <= last).then_some(first..=last)
}

impl fmt::Display for IpRange {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "ip({})", Quoted(&self.source))
    }
}
