//! How two nodes settle on a wire version, in a greeting that the first release also accepts.
//!
//! A greeting starts with the *oldest* version that its sender will speak, because the first
//! release refuses any number there but 1. That release then takes 16 random bytes, the
//! incarnation, and has no room for more. So later builds announce their *newest* version within
//! those bytes, behind a fixed mark, much as TLS 1.3 marks its server's random value (RFC 8446,
//! section 4.1.3). Random bytes match the mark once in 2⁴⁸ starts.

use super::handshake::Incarnation;
use crate::WireVersion;

const MARK: &[u8; 6] = b"hhwire";

impl Incarnation {
    /// The same with this build's newest version written into it. Eight bytes stay random.
    pub(super) fn announcing_version(mut self) -> Self {
        self.0[..6].copy_from_slice(MARK);
        self.0[6..8].copy_from_slice(&(WireVersion::NEWEST.0 as u16).to_be_bytes());
        self
    }

    /// The newest version that both this build and the peer of this incarnation know.
    pub(super) fn wire_version(self) -> WireVersion {
        match self.0.strip_prefix(MARK) {
            Some([high, low, ..]) => {
                WireVersion(u16::from_be_bytes([*high, *low]).into()).min(WireVersion::NEWEST)
            }
            _ => WireVersion::V1,
        }
    }
}

/// Checks that this build knows the `oldest` version that a peer will speak.
pub(super) fn check_peers_oldest(oldest: WireVersion) -> Result<(), String> {
    if oldest <= WireVersion::NEWEST {
        return Ok(());
    }
    let own = WireVersion::NEWEST;
    Err(format!("the peer speaks wire version {oldest} and this node {own}: upgrade this node"))
}

/// Checks that `common` is no older than this node's topology allows.
pub(super) fn check_common(common: WireVersion, own_oldest: WireVersion) -> Result<(), String> {
    if common >= own_oldest {
        return Ok(());
    }
    Err(format!(
        "the peer speaks wire version {common} and this node {own_oldest}, which the chain's \
         parameters need: upgrade the peer"
    ))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_common_version_is_the_newest_that_both_know() {
        let random = Incarnation([0xA7; 16]);
        assert_eq!(random.wire_version(), WireVersion::V1);
        let mut announcing = random.announcing_version();
        assert_eq!(&announcing.0, b"hhwire\0\x02\xA7\xA7\xA7\xA7\xA7\xA7\xA7\xA7");
        assert_eq!(announcing.wire_version(), WireVersion::V2);
        announcing.0[6] = 1;
        assert_eq!(announcing.wire_version(), WireVersion::NEWEST);
    }
}
