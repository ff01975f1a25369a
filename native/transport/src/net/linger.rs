//! Closes an accepted TCP connection without a reset.
//!
//! The kernel sends a reset if a socket is closed with unread data, or if data arrives after the close (RFC 9293
//! §3.6.1). A peer's last acknowledgement often crosses our close, and `kubectl port-forward` can exit when the pod
//! resets any one connection. So the node sends its FIN, and keeps the socket until the peer has closed too.

use std::io::{self, Read};
use std::net::Shutdown;
use std::sync::Arc;
use std::time::Duration;

use socket2::Socket;
use tokio::io::Interest;
use tokio::sync::Semaphore;

use super::{runtime, sys};

/// The limits of the wait for the peer's close. After either limit the socket is closed, which may send a reset.
const MAX_TIME: Duration = Duration::from_secs(5);
const MAX_READS: usize = 64;
/// Connections that never authenticated linger too, so only a few sockets may wait at once. While all slots are taken,
/// any other socket is closed immediately, and its peer may get a reset.
static SLOTS: Semaphore = Semaphore::const_new(4);

/// Sends FIN, and keeps the non-blocking socket open until the peer closes. The caller must stop using the socket.
pub fn close_in_order(socket: Arc<Socket>) {
    if let Ok(slot) = SLOTS.try_acquire()
        && socket.shutdown(Shutdown::Write).is_ok()
    {
        runtime::spawn(async move {
            let _slot = slot;
            let _ = tokio::time::timeout(MAX_TIME, discard_until_closed(socket)).await;
        });
    }
}

async fn discard_until_closed(socket: Arc<Socket>) -> io::Result<()> {
    let socket = sys::watch(socket)?;
    let discard = |socket: &Arc<Socket>| (&**socket).read(&mut [0; 4096]);
    for _ in 0..MAX_READS {
        if socket.async_io(Interest::READABLE, discard).await? == 0 {
            break;
        }
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use std::io::Write;
    use std::net::{TcpListener, TcpStream};

    use super::super::tcp::TcpSocket;
    use super::*;

    #[test]
    fn a_peer_whose_last_bytes_are_unread_sees_an_orderly_close() {
        runtime::start().unwrap();
        let _runtime = runtime::handle().enter();
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let mut peer = TcpStream::connect(listener.local_addr().unwrap()).unwrap();
        let (accepted, remote) = listener.accept().unwrap();
        peer.write_all(b"a last acknowledgement").unwrap();
        accepted.peek(&mut [0]).unwrap();
        accepted.set_nonblocking(true).unwrap();

        drop(TcpSocket::new(accepted.try_into().unwrap(), remote, None).unwrap());
        assert_eq!(peer.read(&mut [0]).map_err(|error| error.kind()), Ok(0));
        // A reset that follows the FIN does not show in a read, but it makes the next write fail.
        assert_eq!(peer.write(&[0]).map_err(|error| error.kind()), Ok(1));
    }
}
