//! Erlang's own handshake and ticks, on the data stream.

use std::time::Duration;

use anyhow::{Result, ensure};
use md5::{Digest, Md5};
use tokio::time::{Instant, interval_at};

use crate::message::Fields;
use crate::session::{Session, Stream};
use crate::transcript::Side;

/// The flags of a hidden OTP 25 node, which hold all that later releases require.
const FLAGS: u64 = 0xd_07df_7fbc;
const HANDSHAKE_PACKET_LIMIT: usize = 65_535;
const CREATION: u32 = 4;
const TICK: Duration = Duration::from_secs(15);

/// Runs the dist handshake under a name, which need not be the HELLO's, and with further flags.
pub async fn handshake(session: &mut Session, name: &str, more_flags: u64) -> Result<()> {
    let flags = (FLAGS | more_flags).to_be_bytes();
    let name_length = u16::try_from(name.len())?.to_be_bytes();
    let identity = [&CREATION.to_be_bytes()[..], &name_length, name.as_bytes()].concat();
    let cookie = session.transcript.persona.cookie.clone();
    let ours = crate::random();

    if session.transcript.side == Side::Dialler {
        send(session, &[b"N", &flags, &identity]).await?;
        let status = receive(session, b's').await?;
        ensure!(status == b"ok" || status.starts_with(b"named:"), "{}", status.escape_ascii());
        let packet = receive(session, b'N').await?;
        let mut fields = Fields(&packet);
        let (_flags, theirs) = (fields.take(8)?, fields.array()?);
        send(session, &[b"r", &ours, &digest(&cookie, theirs)]).await?;
        ensure!(receive(session, b'a').await? == digest(&cookie, ours), "a wrong digest");
    } else {
        receive(session, b'N').await?;
        send(session, &[b"sok"]).await?;
        send(session, &[b"N", &flags, &ours, &identity]).await?;
        let packet = receive(session, b'r').await?;
        let mut fields = Fields(&packet);
        let theirs = fields.array()?;
        ensure!(fields.0 == digest(&cookie, ours), "a wrong digest");
        send(session, &[b"a", &digest(&cookie, theirs)]).await?;
    }
    Ok(())
}

/// Ticks and discards input, until the link ends.
pub async fn idle(session: &mut Session) -> Result<()> {
    let mut ticks = interval_at(Instant::now() + TICK, TICK);
    loop {
        tokio::select! {
            _ = ticks.tick() => send(session, &[]).await?,
            skipped = session.skip_data() => if skipped.is_none() {
                return Ok(());
            },
        }
    }
}

fn digest(cookie: &str, challenge: [u8; 4]) -> [u8; 16] {
    Md5::digest(format!("{cookie}{}", u32::from_be_bytes(challenge))).into()
}

async fn send(session: &mut Session, parts: &[&[u8]]) -> Result<()> {
    let packet = parts.concat();
    let length = u32::try_from(packet.len())?.to_be_bytes();
    session.write(Stream::Data, &[&length[..], &packet].concat()).await
}

/// The next packet, which must have this tag, without the tag.
async fn receive(session: &mut Session, tag: u8) -> Result<Vec<u8>> {
    let header = session.read(Stream::Data, 4).await?;
    let length = u32::from_be_bytes(Fields(&header).array()?) as usize;
    ensure!(length <= HANDSHAKE_PACKET_LIMIT, "a handshake packet of {length} bytes");
    let mut packet = session.read(Stream::Data, length).await?;
    ensure!(packet.first() == Some(&tag), "not a `{}`: {}", tag as char, packet.escape_ascii());
    Ok(packet.split_off(1))
}
