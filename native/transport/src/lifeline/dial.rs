//! The dialler's side of a lifeline, which opens the TCP connection and opens a new one whenever
//! the connection is lost.

use std::net::SocketAddr;
use std::time::{Duration, Instant};

use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;
use tokio::time::{sleep, timeout};

use super::handle::Reporter;
use super::stream;
use super::token::{Answer, TOKEN_TIMEOUT, Tokens};
use crate::net::{interface::Interface, runtime};

/// The longest that a new lifeline waits for OTP's dist handshake to finish before connecting. On a
/// LAN the dist handshake finishes within this time, and so does not compete with the lifeline for
/// CPU. On a slower path the two proceed in parallel.
const HEAD_START: Duration = Duration::from_millis(5);
/// The delay before the first retry of a lifeline. The delay is short because the first token may
/// simply have reached the acceptor before the end of the link's handshake did.
const MIN_BACKOFF: Duration = Duration::from_millis(10);
/// The limit on the delay between retries of a lifeline, which doubles after each failure.
const MAX_BACKOFF: Duration = Duration::from_secs(30);
/// A lifeline that lasts this long resets the retry delay. A lifeline that ends sooner counts as a
/// failed attempt.
const STABLE_AFTER: Duration = Duration::from_millis(250);
/// The limit on the delay between retries of a lifeline that is opened on demand. Its link is stalled meanwhile.
const MAX_BACKOFF_ON_DEMAND: Duration = Duration::from_secs(1);

/// When a link has its lifeline.
#[derive(Clone, Copy, PartialEq)]
pub enum When {
    /// For as long as the link exists, as a dist link has.
    Always,
    /// Only while the link has frames to send. A guest link costs no TCP connection while UDP works. The
    /// lifeline is closed once nothing has arrived on it for the given time.
    OnDemand(Duration),
}

/// What a dialler needs to open the lifeline of one link.
pub struct Dialler {
    pub to: SocketAddr,
    pub from: Interface,
    pub tokens: Tokens,
    pub reporter: Reporter,
    pub when: When,
}

impl Dialler {
    /// Spawns the task that opens the lifeline. The task ends with the link.
    pub fn start(self) {
        runtime::spawn(async move {
            tokio::select! {
                biased;
                () = self.reporter.link_gone() => {}
                () = self.keep_connected() => {}
            }
        });
    }

    async fn keep_connected(&self) {
        let mut link_state = self.reporter.link_state.clone();
        let _ = timeout(HEAD_START, link_state.wait_for(|link_state| link_state.is_up)).await;
        let (max_backoff, max_silence, demand) = match self.when {
            When::Always => (MAX_BACKOFF, Duration::MAX, None),
            When::OnDemand(max_unused) => {
                (MAX_BACKOFF_ON_DEMAND, max_unused, self.reporter.tunnel.as_ref())
            }
        };
        let mut backoff = MIN_BACKOFF;
        for serial in 1.. {
            while let Some(tunnel) = demand.filter(|tunnel| tunnel.is_empty()) {
                tunnel.changed().await;
            }
            // The boxes keep the task small while it waits for demand.
            if let Ok(Some(stream)) = Box::pin(timeout(TOKEN_TIMEOUT, self.connect(serial))).await {
                let start = Instant::now();
                Box::pin(stream::watch(stream, &self.reporter, max_silence)).await;
                if start.elapsed() >= STABLE_AFTER {
                    backoff = MIN_BACKOFF;
                }
            } else if let Some(tunnel) = demand {
                // The link asks again if it is still stalled.
                tunnel.take();
            }
            sleep(backoff).await;
            backoff = max_backoff.min(backoff * 2);
        }
    }

    /// Opens a TCP connection, sends the token, and verifies the acceptor's answer. Only the answer
    /// proves that the port belongs to the link's peer, and not to another service or another replica
    /// behind the same address.
    async fn connect(&self, serial: u64) -> Option<TcpStream> {
        let mut stream = self.from.connect_tcp(self.to).await.ok()?;
        // If this attempt is abandoned, reset the connection. The acceptor may already treat it as the
        // lifeline before its answer arrives here, and would take an orderly close for the end of the
        // link.
        stream::set_orderly_close(&stream, false);
        stream.write_all(&self.tokens.token(serial)).await.ok()?;
        let mut answer = Answer::default();
        stream.read_exact(&mut answer).await.ok()?;
        self.tokens.is_answer(serial, &answer).then_some(stream)
    }
}
