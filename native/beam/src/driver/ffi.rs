//! ERTS's driver API (erl_driver.h, version 3.3) behind safe types. All of this crate's `unsafe`
//! is here, and so is the guard that keeps a panic out of the VM.

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::ffi::{CStr, c_char, c_int, c_uint, c_ulong, c_void};
use std::os::fd::RawFd;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::ptr::{NonNull, null_mut};
use std::rc::Rc;
use std::slice;
use std::time::Duration;

use barrel_quic_transport::Descriptor;
use barrel_quic_transport::framing::Assembly;
use bytes::Bytes;
use parking_lot::Mutex;

use super::port::Port;

const SELECT_READ: c_int = 1;
const SELECT_WRITE: c_int = 2;
const SELECT_USE: c_int = 4;
const FLAG_PORT_LOCKING: c_int = 1;
const FLAG_SOFT_BUSY: c_int = 2;

type RawPort = *mut c_void;
type Data = *mut c_void;
/// On Unix, a descriptor in the guise of a pointer.
type Event = *mut c_void;

#[repr(C)]
struct RawBinary {
    size: isize,
    bytes: [u8; 0],
}

#[repr(C)]
struct IoVec {
    base: *const u8,
    length: usize,
}

#[repr(C)]
struct ErlIoVec {
    count: c_int,
    size: usize,
    parts: *const IoVec,
    binaries: *const *mut RawBinary,
}

type Unused = Option<unsafe extern "C" fn()>;

#[repr(C)]
struct Entry {
    init: Unused,
    start: unsafe extern "C" fn(RawPort, *mut c_char) -> Data,
    stop: unsafe extern "C" fn(Data),
    output: Unused,
    ready_input: unsafe extern "C" fn(Data, Event),
    ready_output: unsafe extern "C" fn(Data, Event),
    driver_name: *const c_char,
    finish: Unused,
    handle: *mut c_void,
    control: unsafe extern "C" fn(Data, c_uint, *mut u8, usize, *mut *mut u8, usize) -> isize,
    timeout: unsafe extern "C" fn(Data),
    outputv: unsafe extern "C" fn(Data, *mut ErlIoVec),
    ready_async: Unused,
    flush: unsafe extern "C" fn(Data),
    call: Unused,
    event: Unused,
    extended_marker: c_uint,
    major_version: c_int,
    minor_version: c_int,
    driver_flags: c_int,
    handle2: *mut c_void,
    process_exit: Unused,
    stop_select: extern "C" fn(Event, *mut c_void),
    emergency_close: Unused,
}

unsafe extern "C" {
    fn driver_output(port: RawPort, bytes: *const u8, length: usize) -> c_int;
    fn driver_output_binary(
        port: RawPort,
        header: *const u8,
        header_length: usize,
        binary: *mut RawBinary,
        offset: usize,
        length: usize,
    ) -> c_int;
    fn driver_select(port: RawPort, event: Event, mode: c_int, on: c_int) -> c_int;
    fn driver_set_timer(port: RawPort, milliseconds: c_ulong) -> c_int;
    fn driver_enq(port: RawPort, bytes: *const u8, length: usize) -> c_int;
    fn driver_failure_atom(port: RawPort, reason: *const c_char) -> c_int;
    fn driver_lock_driver(port: RawPort) -> c_int;
    fn set_busy_port(port: RawPort, on: c_int);
    fn erl_drv_consume_timeslice(port: RawPort, percent: c_int) -> c_int;
    fn driver_alloc_binary(size: usize) -> *mut RawBinary;
    fn driver_binary_inc_refc(binary: *mut RawBinary) -> isize;
    fn driver_free_binary(binary: *mut RawBinary);
}

/// A port, during one of its own callbacks. It is only ever lent, and cannot leave its thread, so
/// whoever has one holds the port's lock.
pub struct Erts {
    port: RawPort,
    watched: RefCell<Vec<RawFd>>,
}

/// Descriptors that ERTS may still be polling. Each must stay open until `stop_select`.
static WATCHED: Mutex<BTreeMap<RawFd, Descriptor>> = Mutex::new(BTreeMap::new());

impl Erts {
    /// Gives ERTS one whole packet, which it copies.
    pub fn output(&self, packet: &[u8]) {
        // SAFETY: the port is locked, and the slice is only read during the call.
        unsafe { driver_output(self.port, packet.as_ptr(), packet.len()) };
    }

    /// Gives ERTS one whole packet to keep.
    pub fn output_binary(&self, packet: NewBinary) {
        // SAFETY: the port is locked, `filled` bytes are written, and ERTS takes its own reference.
        unsafe {
            driver_output_binary(
                self.port,
                null_mut(),
                0,
                packet.binary.0.as_ptr(),
                0,
                packet.filled,
            )
        };
    }

    /// Calls `ready_input` whenever the descriptor is readable. It fails for one whose number is
    /// past the limit with which the VM started.
    pub fn watch(&self, descriptor: Descriptor) -> Option<RawFd> {
        let fd = descriptor.as_raw_fd();
        WATCHED.lock().insert(fd, descriptor);
        if !self.select(fd, SELECT_READ | SELECT_USE, true) {
            WATCHED.lock().remove(&fd);
            return None;
        }
        self.watched.borrow_mut().push(fd);
        Some(fd)
    }

    /// Turns `ready_output` on or off for a watched descriptor.
    pub fn watch_writable(&self, fd: RawFd, on: bool) {
        self.select(fd, SELECT_WRITE, on);
    }

    pub fn unwatch_all(&self) {
        for fd in self.watched.take() {
            self.select(fd, SELECT_READ | SELECT_WRITE | SELECT_USE, false);
        }
    }

    fn select(&self, fd: RawFd, mode: c_int, on: bool) -> bool {
        // SAFETY: the port is locked, and WATCHED keeps the descriptor open.
        unsafe { driver_select(self.port, fd as usize as Event, mode, on.into()) == 0 }
    }

    /// Replaces the port's one timer. It never fires early.
    pub fn set_timer(&self, delay: Duration) {
        let milliseconds = delay.as_micros().div_ceil(1000).min(u32::MAX.into()) as c_ulong;
        // SAFETY: the port is locked, and the driver has a `timeout` callback.
        unsafe { driver_set_timer(self.port, milliseconds) };
    }

    pub fn set_busy(&self, busy: bool) {
        // SAFETY: the port is locked.
        unsafe { set_busy_port(self.port, busy.into()) };
    }

    /// Charges the port for its work. A whole timeslice is about a millisecond.
    pub fn charge(&self, work: Duration) {
        // SAFETY: the port is locked.
        unsafe {
            erl_drv_consume_timeslice(self.port, (work.as_micros() / 10).clamp(1, 100) as c_int)
        };
    }

    /// While its queue holds a byte, a port that is closed gets `flush` and lives on until it ends
    /// itself; and `halt/0` waits for it.
    pub fn insist_on_flush(&self) {
        // SAFETY: the port is locked, and ERTS copies the byte.
        unsafe { driver_enq(self.port, [0].as_ptr(), 1) };
    }
}

/// One counted reference to an ERTS binary.
struct BinaryRef(NonNull<RawBinary>);

// SAFETY: the count is atomic, and `driver_free_binary` is documented as thread-safe.
unsafe impl Send for BinaryRef {}

impl Drop for BinaryRef {
    fn drop(&mut self) {
        // SAFETY: this gives up the one reference that we hold.
        unsafe { driver_free_binary(self.0.as_ptr()) };
    }
}

/// A binary that ERTS has not seen yet.
pub struct NewBinary {
    binary: BinaryRef,
    size: usize,
    filled: usize,
}

impl Assembly for NewBinary {
    fn allocate(size: usize) -> Option<Self> {
        // SAFETY: it takes any size, and returns null when there is no memory.
        let binary = NonNull::new(unsafe { driver_alloc_binary(size) })?;
        Some(Self { binary: BinaryRef(binary), size, filled: 0 })
    }

    fn append(&mut self, bytes: &[u8]) {
        assert!(bytes.len() <= self.size - self.filled);
        // SAFETY: the binary is ours alone, and the assertion keeps the write inside it.
        unsafe {
            let start = (&raw mut (*self.binary.0.as_ptr()).bytes).cast::<u8>();
            start.add(self.filled).copy_from_nonoverlapping(bytes.as_ptr(), bytes.len());
        }
        self.filled += bytes.len();
    }
}

/// One piece of an outgoing packet, valid during `outputv`.
pub struct Part<'a> {
    pub bytes: &'a [u8],
    binary: Option<NonNull<RawBinary>>,
}

impl Part<'_> {
    /// The same bytes beyond the callback, without a copy, if they lie in a binary.
    pub fn share(&self) -> Option<Bytes> {
        let binary = self.binary?;
        // SAFETY: ERTS holds a reference for the length of the callback, so the binary is alive.
        unsafe { driver_binary_inc_refc(binary.as_ptr()) };
        Some(Bytes::from_owner(Shared { _binary: BinaryRef(binary), bytes: self.bytes.into() }))
    }
}

struct Shared {
    _binary: BinaryRef,
    bytes: NonNull<[u8]>,
}

// SAFETY: the bytes are never written again, and the reference that keeps them is `Send`.
unsafe impl Send for Shared {}

impl AsRef<[u8]> for Shared {
    fn as_ref(&self) -> &[u8] {
        // SAFETY: the bytes lie in the binary, which our reference keeps alive and in place.
        unsafe { self.bytes.as_ref() }
    }
}

/// A port's data. ERTS holds one `Rc` of it, and each running callback another, because a call
/// into ERTS can end the port, and run `flush` and `stop`, before it returns. The port's lock
/// keeps all of that on one thread at a time.
struct Shell {
    erts: Erts,
    /// `None` after a panic.
    state: RefCell<Option<Port>>,
}

/// Runs a callback. After a panic the link is dropped, and the port ends from its timer.
///
/// # Safety
/// `data` came from `start`, `stop` has not returned for it, and the port is locked.
unsafe fn guard<T>(data: Data, callback: impl FnOnce(&mut Port, &Erts) -> T) -> Option<T> {
    // SAFETY: by this function's contract, ERTS still holds its count of the `Rc`.
    let shell = unsafe {
        Rc::increment_strong_count(data.cast::<Shell>());
        Rc::from_raw(data.cast::<Shell>())
    };
    let attempt = catch_unwind(AssertUnwindSafe(|| {
        let mut state = shell.state.try_borrow_mut().ok()?;
        Some(callback(state.as_mut()?, &shell.erts))
    }));
    if attempt.is_err() {
        let _ = catch_unwind(AssertUnwindSafe(|| shell.state.take().map(Port::abandon)));
        shell.erts.set_timer(Duration::ZERO);
    }
    let _ = catch_unwind(AssertUnwindSafe(|| drop(shell)));
    attempt.ok().flatten()
}

unsafe extern "C" fn start(port: RawPort, _command: *mut c_char) -> Data {
    // SAFETY: this is the port's own callback. The driver now stays loaded for good, as its
    // library must.
    unsafe { driver_lock_driver(port) };
    let state = RefCell::new(Some(Port::default()));
    Rc::into_raw(Rc::new(Shell { erts: Erts { port, watched: RefCell::default() }, state })) as Data
}

unsafe extern "C" fn stop(data: Data) {
    // SAFETY: ERTS calls this once, and gives back the count that `start` gave it.
    let shell = unsafe { Rc::from_raw(data.cast::<Shell>()) };
    shell.erts.unwatch_all();
    let _ = catch_unwind(AssertUnwindSafe(|| drop(shell)));
}

unsafe extern "C" fn ready_input(data: Data, event: Event) {
    // SAFETY: ERTS calls this with the port locked.
    unsafe { guard(data, |port, erts| port.on_readable(erts, event as usize as RawFd)) };
}

unsafe extern "C" fn ready_output(data: Data, _event: Event) {
    // SAFETY: ERTS calls this with the port locked.
    unsafe { guard(data, Port::on_writable) };
}

unsafe extern "C" fn flush(data: Data) {
    // SAFETY: ERTS calls this with the port locked.
    unsafe { guard(data, Port::on_close) };
}

/// The only place where the port ends itself, so that no caller of another callback is surprised.
unsafe extern "C" fn timeout(data: Data) {
    const REASON: &CStr = c"connection_closed";
    // SAFETY: ERTS calls this with the port locked, and the shell lives until `stop`. ERTS ignores
    // the failure of a port that has already ended. `data` is not used after it.
    unsafe {
        let port = (*data.cast::<Shell>()).erts.port;
        if guard(data, Port::on_timeout) != Some(true) {
            driver_failure_atom(port, REASON.as_ptr());
        }
    }
}

unsafe extern "C" fn outputv(data: Data, vector: *mut ErlIoVec) {
    // SAFETY: ERTS calls this with the port locked, and with `count` parts and as many binaries,
    // all valid until it returns. An empty part's base, and any part's binary, may be null.
    unsafe {
        let ErlIoVec { count, size, parts, binaries } = vector.read();
        let parts = (0..count as usize).filter_map(|index| {
            let IoVec { base, length } = parts.add(index).read();
            let binary = NonNull::new(binaries.add(index).read());
            (length > 0).then(|| Part { bytes: slice::from_raw_parts(base, length), binary })
        });
        guard(data, |port, erts| port.on_packet(erts, size, parts));
    }
}

unsafe extern "C" fn control(
    data: Data,
    command: c_uint,
    request: *mut u8,
    length: usize,
    reply: *mut *mut u8,
    room: usize,
) -> isize {
    // SAFETY: ERTS calls this with the port locked, `length` bytes at `request` (which may be null
    // if there are none), and `room` writable bytes at `*reply`.
    unsafe {
        let request = if length == 0 { &[] } else { slice::from_raw_parts(request, length) };
        match guard(data, |port, erts| super::control::serve(port, erts, command, request))
            .flatten()
        {
            Some(answer) if answer.len() <= room => {
                reply.read().copy_from_nonoverlapping(answer.as_ptr(), answer.len());
                answer.len() as isize
            }
            // This raises badarg in the caller.
            _ => -1,
        }
    }
}

extern "C" fn stop_select(event: Event, _reserved: *mut c_void) {
    let descriptor = WATCHED.lock().remove(&(event as usize as RawFd));
    drop(descriptor);
}

/// What `erl_ddll` looks up. ERTS writes to the entry and keeps it, so it is never freed.
#[unsafe(no_mangle)]
extern "C" fn driver_init() -> *mut Entry {
    Box::into_raw(Box::new(Entry {
        init: None,
        start,
        stop,
        output: None,
        ready_input,
        ready_output,
        driver_name: c"barrel_quic".as_ptr(),
        finish: None,
        handle: null_mut(),
        control,
        timeout,
        outputv,
        ready_async: None,
        flush,
        call: None,
        event: None,
        extended_marker: 0xfeee_eeed,
        major_version: 3,
        minor_version: 3,
        driver_flags: FLAG_PORT_LOCKING | FLAG_SOFT_BUSY,
        handle2: null_mut(),
        process_exit: None,
        stop_select,
        emergency_close: None,
    }))
}
