//! A dialler's side of the lifeline.

use anyhow::{Result, anyhow, ensure};
use hmac::{Hmac, KeyInit, Mac};
use sha2::Sha256;
use tokio::net::TcpStream;

use crate::session::Session;
use crate::transcript::Side;

/// The link's first lifeline, if the node has named a port for one.
pub async fn dial(session: &Session) -> Result<Option<TcpStream>> {
    let Some(port) = session.transcript.hello(Side::Acceptor)?.lifeline_port else {
        return Ok(None);
    };
    let (mut secret, mut to) = ([0; 32], session.connection.remote_address());
    session
        .connection
        .export_keying_material(&mut secret, b"EXPORTER-barrel_quic-lifeline", b"")
        .map_err(|_| anyhow!("TLS exports no secret"))?;
    let proof = |purpose: u8, serial: u64| -> Result<[u8; 32]> {
        let mac = Hmac::<Sha256>::new_from_slice(&secret)?.chain_update([purpose]);
        Ok(mac.chain_update(serial.to_be_bytes()).finalize().into_bytes().into())
    };
    if port != 0 {
        to.set_port(port);
    }
    let stream = TcpStream::connect(to).await?;
    let token = [&b"BQLL"[..], &proof(0, 0)?[..12], &1u64.to_be_bytes(), &proof(1, 1)?].concat();
    stream.writable().await?;
    ensure!(stream.try_write(&token)? == token.len(), "the token was cut");
    let mut answer = [0; 33];
    stream.readable().await?;
    let length = stream.try_read(&mut answer)?;
    ensure!(answer[..length] == proof(2, 1)?, "a wrong answer to the token");
    Ok(Some(stream))
}
