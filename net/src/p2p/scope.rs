//! How far inside somebody's network an IP address is.
//!
//! A validator may advertise any address. If the others dialled it unasked, it could aim them at
//! services on their own machines and networks, which their firewalls are there to hide.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Scope {
    /// Anybody can reach it, so to be led there gives nothing away.
    Public,
    /// Inside a site, or a provider's or an overlay's network.
    Private,
    /// The machine itself.
    Loopback,
    /// No node lives there: link-local, multicast and reserved addresses.
    Special,
}

impl Scope {
    pub(super) fn of(ip: IpAddr) -> Self {
        match ip.to_canonical() {
            IpAddr::V4(ip) => Self::of_v4(ip),
            IpAddr::V6(ip) => Self::of_v6(ip),
        }
    }

    fn of_v4(ip: Ipv4Addr) -> Self {
        match ip.octets() {
            [127, ..] => Self::Loopback,
            [0, ..] | [169, 254, ..] | [192, 0, 0, _] | [224..=255, ..] => Self::Special,
            // Beside those of RFC 1918: carriers' shared space, and that for benchmarks.
            [100, 64..=127, ..] | [198, 18 | 19, ..] => Self::Private,
            _ if ip.is_private() => Self::Private,
            _ => Self::Public,
        }
    }

    fn of_v6(ip: Ipv6Addr) -> Self {
        match ip.segments() {
            _ if ip.is_loopback() => Self::Loopback,
            _ if ip.is_unique_local() => Self::Private,
            // A NAT64 gateway passes this on to the IPv4 address at its end.
            [0x64, 0xff9b, 0, 0, 0, 0, ..] => Self::of_v4((ip.to_bits() as u32).into()),
            [0x2000..=0x3fff, ..] => Self::Public,
            _ => Self::Special,
        }
    }

    /// Whether a node may be dialled here on its own word, if it is `listed` in these scopes.
    pub(super) fn is_open_to(self, listed: &[Self]) -> bool {
        self == Self::Public || self != Self::Special && listed.contains(&self)
    }
}

#[cfg(test)]
mod tests {
    use super::Scope::{self, Loopback, Private, Public, Special};

    #[test]
    fn no_way_of_writing_an_inner_address_makes_it_public() {
        for (ips, expected) in [
            ("192.0.2.1 2001:db8::1 ::ffff:192.0.2.1 64:ff9b::192.0.2.1", Public),
            ("10.0.0.1 172.31.0.1 192.168.0.1 100.64.0.1 fd12::1 64:ff9b::10.0.0.1", Private),
            ("127.0.0.1 127.9.9.9 ::1 ::ffff:127.0.0.1", Loopback),
            (
                "0.0.0.0 :: 169.254.0.1 fe80::1 224.0.0.1 ff02::1 255.255.255.255 ::10.0.0.1",
                Special,
            ),
        ] {
            ips.split(' ')
                .for_each(|ip| assert_eq!(Scope::of(ip.parse().unwrap()), expected, "{ip}"));
        }
    }

    #[test]
    fn a_node_moves_to_a_public_address_or_within_the_scope_that_it_is_listed_in() {
        let open_to =
            |listed: &[_]| [Public, Private, Loopback, Special].map(|to| to.is_open_to(listed));
        assert_eq!(open_to(&[]), [true, false, false, false]);
        assert_eq!(open_to(&[Private, Special]), [true, true, false, false]);
        assert_eq!(open_to(&[Public, Loopback]), [true, false, true, false]);
    }
}
