//! A descriptor that any thread can make readable, to wake a link's owner.

use std::fs::File;
use std::io::{self, Read, Write};
use std::os::fd::{AsRawFd, OwnedFd, RawFd};
use std::os::unix::net::UnixStream;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};

use crate::net::sys;

pub struct Waker {
    readable: File,
    /// An eventfd is both of its own ends.
    writable: Option<File>,
    woken: AtomicBool,
}

impl Waker {
    pub fn new(portable: bool) -> io::Result<Self> {
        let (readable, writable): (OwnedFd, Option<OwnedFd>) = if portable {
            let (near, far) = UnixStream::pair()?;
            near.set_nonblocking(true)?;
            far.set_nonblocking(true)?;
            (near.into(), Some(far.into()))
        } else {
            (sys::eventfd()?, None)
        };
        Ok(Self {
            readable: readable.into(),
            writable: writable.map(File::from),
            woken: false.into(),
        })
    }

    pub fn wake(&self) {
        if !self.woken.swap(true, SeqCst) {
            // It can fail only by being full, and then it is readable already.
            let _ = self.writable.as_ref().unwrap_or(&self.readable).write(&1u64.to_ne_bytes());
        }
    }

    #[cfg(test)]
    pub fn is_woken(&self) -> bool {
        self.woken.load(SeqCst)
    }

    /// Call this before looking for work, so that no wake-up is lost.
    pub fn reset(&self) {
        let _ = (&self.readable).read(&mut [0; 64]);
        self.woken.store(false, SeqCst);
    }
}

impl AsRawFd for Waker {
    fn as_raw_fd(&self) -> RawFd {
        self.readable.as_raw_fd()
    }
}
