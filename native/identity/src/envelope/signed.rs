//! Signs and verifies application payloads, for `barrel_quic:sign/1` and `barrel_quic:verify/1`.

use super::format::{Envelope, Purpose};
use crate::admission::Position;
use crate::clock::Millis;
use crate::{Error, ErrorKind, NodeName, Reason, Result, Trust, disk};

/// The maximum size of a payload in bytes.
const MAX_PAYLOAD: usize = 1 << 30;
/// An upper bound on the number of bytes that an envelope adds to its payload.
const MAX_OVERHEAD: usize = 1 << 17;

/// Signs a payload with this node's keys. The result also holds the node's name, its credentials
/// and the time.
pub fn sign(trust: &Trust, name: NodeName, payload: &[u8], now: Millis) -> Result<Vec<u8>> {
    check_size(payload.len())?;
    let credentials = &trust.credentials()?;
    let envelope = Envelope { time: now, name, credentials, payload };
    Ok(envelope.seal(Purpose::Payload, &*trust.keyring()?))
}

/// Verifies a signed payload, and returns the sender's name and the payload. The sender must be
/// pinned, have a valid certificate, or be this node itself.
pub fn verify<'a>(
    trust: &Trust,
    bytes: &'a [u8],
    max_age: Option<Millis>,
    now: Millis,
) -> Result<(NodeName, &'a [u8])> {
    check_size(bytes.len().saturating_sub(MAX_OVERHEAD))?;
    let (envelope, sender) = Envelope::open(Purpose::Payload, bytes).map_err(Error::from)?;
    trust.keyring()?;
    // Decide as a hidden node would, because a hidden node trusts its own key. A node can then
    // verify what it signed itself.
    trust.decide_without_tofu(Position { hidden: true, ..Position::default() }, &sender)?;
    let age = now.abs_diff(envelope.time);
    if max_age.is_some_and(|max| age > max) {
        let when = if envelope.time < now { "ago" } else { "from now" };
        return Err(ErrorKind::TooOld.because(format!("it was signed {age} ms {when}")));
    }
    Ok((envelope.name, envelope.payload))
}

fn check_size(payload: usize) -> Result<()> {
    if payload > MAX_PAYLOAD {
        return Err(Reason::MessageTooLarge.because(disk::too_large(MAX_PAYLOAD as u64)).into());
    }
    Ok(())
}
