//! The endpoint's thread.

use std::sync::OnceLock;
use std::time::Duration;

use barrel_quic_identity::{ErrorKind, Result};
use tokio::runtime::{Builder, Handle};

/// How many threads may wait for the disk at once. Each ends when there is no more to write.
const WRITERS: usize = 8;

static RUNTIME: OnceLock<Handle> = OnceLock::new();

/// Starts the thread, unless it runs. It is never stopped: asleep it costs nothing, and
/// distribution can come and go any number of times.
pub fn start() -> Result<()> {
    static STARTING: parking_lot::Mutex<()> = parking_lot::Mutex::new(());
    let _alone = STARTING.lock();
    let attempt = || {
        let runtime = Builder::new_current_thread()
            .enable_all()
            .max_blocking_threads(WRITERS)
            .thread_keep_alive(Duration::ZERO)
            .thread_name("barrel_quic_io")
            .build()?;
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

pub fn handle() -> &'static Handle {
    RUNTIME.get().expect("a carrier starts the endpoint before it uses it")
}

/// A panic in the task ends that task alone.
pub fn spawn(task: impl Future<Output = ()> + Send + 'static) -> tokio::task::AbortHandle {
    handle().spawn(task).abort_handle()
}

/// Runs `action` on the endpoint's thread after a delay.
pub fn later(delay: Duration, action: impl FnOnce() + Send + 'static) {
    spawn(async move {
        tokio::time::sleep(delay).await;
        action();
    });
}
