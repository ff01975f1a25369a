//! Payloads that a node signs for applications.

use super::format::{Envelope, Purpose};
use crate::clock::Millis;
use crate::{Error, ErrorKind, NodeName, Result, Trust};

/// Wraps a payload with the sender, the time and signatures.
pub fn sign(trust: &Trust, name: NodeName, payload: &[u8], now: Millis) -> Result<Vec<u8>> {
    let credentials = &trust.authority()?.credentials();
    let envelope = Envelope { time: now, name, credentials, payload };
    Ok(envelope.seal(Purpose::Payload, &*trust.keyring()?))
}

/// The sender and the payload, if the sender is pinned, certified or this node itself.
pub fn verify<'a>(
    trust: &Trust,
    bytes: &'a [u8],
    max_age: Option<Millis>,
    now: Millis,
) -> Result<(NodeName, &'a [u8])> {
    let (envelope, sender) = Envelope::open(Purpose::Payload, bytes).map_err(Error::from)?;
    trust.recognise(&sender)?;
    let age = now.abs_diff(envelope.time);
    if max_age.is_some_and(|most| age > most) {
        let when = if envelope.time < now { "ago" } else { "from now" };
        return Err(ErrorKind::TooOld.because(format!("it was signed {age} ms {when}")));
    }
    Ok((envelope.name, envelope.payload))
}
