//! Loopback ports that stay ours while no process listens on them.
//!
//! Ports come from below the kernel's ephemeral range, so no outgoing connection takes one. The lock on a TCP port
//! is a UDP socket with the same number: it excludes other harnesses, in any process, and dies with its owner.

use std::net::{Ipv4Addr, SocketAddr, TcpListener, UdpSocket};
use std::ops::Range;

use anyhow::{Context, Result};

/// Below Kubernetes' node ports and Linux's ephemeral ones.
const CANDIDATES: Range<u16> = 15_000..30_000;
const MAX_TRIES: usize = 1000;

/// A TCP port of 127.0.0.1, reserved until dropped.
#[derive(Debug)]
pub struct Port {
    address: SocketAddr,
    _lock: UdpSocket,
}

impl Port {
    /// Reserves a free port.
    pub fn reserve() -> Result<Self> {
        let port = (0..MAX_TRIES).find_map(|_| Self::claim(fastrand::u16(CANDIDATES)));
        port.with_context(|| format!("no free loopback port in {CANDIDATES:?}"))
    }

    fn claim(number: u16) -> Option<Self> {
        let address = SocketAddr::from((Ipv4Addr::LOCALHOST, number));
        let lock = UdpSocket::bind(address).ok()?;
        TcpListener::bind(address).ok()?;
        Some(Self { address, _lock: lock })
    }

    /// Where to listen.
    pub fn address(&self) -> SocketAddr {
        self.address
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_reserved_port_is_not_given_twice() {
        let port = Port::reserve().unwrap();
        assert!(Port::claim(port.address().port()).is_none());
    }

    #[test]
    fn a_port_with_a_listener_is_not_given() {
        let listener = TcpListener::bind((Ipv4Addr::LOCALHOST, 0)).unwrap();
        assert!(Port::claim(listener.local_addr().unwrap().port()).is_none());
    }
}
