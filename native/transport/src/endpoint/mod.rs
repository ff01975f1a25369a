//! The endpoint: one thread that listens, dials and authenticates for every link in the process.

mod dial;
mod gate;
mod listener;
mod pending;
mod session;

use std::sync::OnceLock;
use std::time::Duration;

use barrel_quic_identity::handshake::Cookie;
use barrel_quic_identity::{ErrorKind, NodeName, Result};
use tokio::runtime::{Builder, Handle};
use tokio::sync::oneshot;

use crate::Link;
pub use dial::Dial;
pub use listener::{Listener, Registration};

/// Where the answer to [`Owner::need_cookie`] goes. Dropping it ends the handshake.
pub type CookieReply = oneshot::Sender<Cookie>;

/// Whoever dials or accepts. Its methods run on the endpoint's thread, and must not wait.
pub trait Owner: Send + Sync + 'static {
    /// Asks for the cookie that this node holds for an admitted peer.
    fn need_cookie(&self, peer: &NodeName, reply: CookieReply);
    /// Hands over an authenticated link.
    fn take_link(&self, link: Link);
}

static RUNTIME: OnceLock<Handle> = OnceLock::new();

/// Starts the thread, unless it runs. It is never stopped: asleep it costs nothing, and
/// distribution can come and go any number of times.
pub(crate) fn start() -> Result<()> {
    static STARTING: parking_lot::Mutex<()> = parking_lot::Mutex::new(());
    let _alone = STARTING.lock();
    let attempt = || {
        let runtime = Builder::new_current_thread().enable_all().build()?;
        let handle = runtime.handle().clone();
        let thread = std::thread::Builder::new().name("barrel_quic".into());
        thread.spawn(move || runtime.block_on(std::future::pending::<()>())).map(|_| handle)
    };
    if RUNTIME.get().is_none() {
        let failed = |cause| ErrorKind::System.because(format!("cannot start a thread: {cause}"));
        let handle = attempt().map_err(failed)?;
        RUNTIME.get_or_init(|| handle);
    }
    Ok(())
}

fn runtime() -> &'static Handle {
    RUNTIME.get().expect("a carrier starts the endpoint before it uses it")
}

/// A panic in the task ends that task alone.
pub(crate) fn spawn(task: impl Future<Output = ()> + Send + 'static) -> tokio::task::AbortHandle {
    runtime().spawn(task).abort_handle()
}

/// Runs `action` on the endpoint's thread after a delay.
pub fn later(delay: Duration, action: impl FnOnce() + Send + 'static) {
    spawn(async move {
        tokio::time::sleep(delay).await;
        action();
    });
}
