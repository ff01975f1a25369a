//! Takes an incoming TCP connection from its greeting to the start of QUIC's handshake.

use std::net::SocketAddr;
use std::sync::Arc;

use barrel_quic_identity::{Reason, Refusal};
use quinn_proto::{ConnectionError, DatagramEvent, ServerConfig};
use tokio::net::TcpStream;

use super::connecting::{Connecting, Start, check_tcp_limits, system_limit};
use super::greeting::{self, Status};
use crate::net::socket::{Datagram, Memory, PacketSocket};
use crate::net::{real::Socket, sys, tcp::TcpSocket};
use crate::quic::{errors, ids::IdIssuer, mailbox::Mailbox};

/// Answers the greeting, and waits for the first datagram. Further datagrams from the same read are posted to `mailbox`.
pub async fn first_datagram(
    mut stream: TcpStream,
    remote: SocketAddr,
    mailbox: &Mailbox,
) -> Result<(Arc<Socket>, Datagram), Refusal> {
    greeting::answer(&mut stream, Status::Accepted).await.map_err(|_| Reason::Closed)?;
    let socket = Arc::new(Socket::Tcp(TcpSocket::new(stream, remote, None).map_err(system_limit)?));
    let watched = sys::watch(socket.clone()).map_err(system_limit)?;
    loop {
        if let Some(reason) = mailbox.refusal() {
            return Err(reason.into());
        }
        check_tcp_limits(&*socket)?;
        if let Some(first) = mailbox.take() {
            return Ok((socket, first));
        }
        let mut ready = tokio::select! {
            ready = watched.readable() => ready.map_err(system_limit)?,
            () = mailbox.woken() => continue,
        };
        match socket.receive(Memory::Copied, |datagram| mailbox.post(datagram)) {
            Ok(true) => {}
            Ok(false) => ready.clear_ready(),
            Err(error) if error.kind() == std::io::ErrorKind::InvalidData => {
                return Err(Reason::MessageTooLarge.because(error.to_string()));
            }
            Err(_) => return Err(Reason::Closed.into()),
        }
    }
}

/// Accepts the QUIC connection that `first` begins.
pub fn start_quic(
    start: Start<Socket>,
    issuer: &IdIssuer,
    base: Arc<ServerConfig>,
    first: Datagram,
) -> Result<Connecting<Socket>, Refusal> {
    let (socket, mut buffer) = (start.socket.clone(), Vec::new());
    let (mut endpoint, _) = issuer.endpoint(Some(base.clone()));
    let event = endpoint.handle(start.now, first.remote, None, None, first.data, &mut buffer);
    let not_quic =
        || Reason::MalformedMessage.because("its first frame does not begin a QUIC connection");
    let Some(DatagramEvent::NewConnection(incoming)) = event else { return Err(not_quic()) };
    start.accept(&base, endpoint, incoming, &mut buffer).map_err(|failure| {
        match (failure.response, &failure.cause) {
            // The response tells the dialler the reason. The connection is closed whether or not it arrives.
            (Some(response), _) => drop(socket.send(&response, &buffer)),
            // quinn has no response for a packet that it cannot decrypt.
            (None, ConnectionError::TransportError(_)) => return not_quic(),
            (None, _) => {}
        }
        errors::explain(&failure.cause)
    })
}
