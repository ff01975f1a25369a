//! The commands and events that pass between a guest link and its owner, which is an Erlang process.
//! Each request and each answer is a header, called the head, followed by a body.

use barrel_quic_identity::Refusal;

use crate::link::EventLoop;

/// Identifies a stream on its link. The owner chooses an unused even number for each stream that it
/// opens, and streams that the peer opens get odd numbers.
pub type Handle = u64;

/// The event loop that drives a guest link.
pub trait GuestHost: EventLoop {
    /// Passes an event to the link's owner. An event about the whole link has the handle 0.
    fn tell(&self, handle: Handle, event: Event<Self::Assembly>);
}

/// What the owner can do to a stream. The owner holds a stream once it has opened the stream or received its
/// request, and must release it with `Answer`, `Release` or `Conclude`.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Command {
    /// Sends a request on a new stream, as soon as the peer allows another stream. A result that is not
    /// empty, and is within both this size and [`SMALL_BODY`], arrives as [`Event::Body`] with no head.
    Open(usize),
    /// Accepts the peer's request. `Finish` must follow for a one-way message, and `Flow` for a byte stream.
    Accept,
    /// Sends bytes. [`Event::Written`] follows when the stream can take more.
    Write,
    /// Sends the final answer to a request, and releases the stream.
    Answer,
    /// Ends the sending direction after the bytes already written.
    Finish,
    /// Reads a body of this length, for which the owner has reserved room.
    Read(usize),
    /// Turns the request into a byte stream, on which each side sends only what it has credit for.
    Flow,
    /// Reports that the application has read this many bytes, so the peer can be given credit for more.
    Consumed(usize),
    /// Releases the stream. Unless it has been finished, the stream is reset with this error code.
    Release(u32),
    /// Releases an outgoing request that has been answered, and finishes it if all of it has been sent.
    Conclude,
}

/// What the link tells its owner.
pub enum Event<A> {
    /// A whole small request: the length of its head in two bytes, the head, and the body.
    Request(A),
    /// The head of an answer, or of a request whose body is large or has not arrived yet.
    Head(A),
    /// A whole body. If the body is the result of the owner's call, the stream has been released.
    Body(A),
    /// The next bytes of a byte stream. The owner reports them with [`Command::Consumed`] once read.
    Data(A),
    /// The peer has finished its direction of a byte stream.
    Finished,
    /// The peer has reset its direction with this error code, or has ended it in the middle of a message.
    Broken(u64),
    /// The peer has stopped reading the stream, with this error code.
    Stopped(u64),
    /// The stream has little left to send, so the owner may write again.
    Written,
    /// The link has given a request back unsent, and has released its stream.
    NotSent {
        /// True if the peer does not end its streams, so that no new one can be opened. False if the link is ending.
        is_clogged: bool,
    },
    /// The guest's rights have changed. This event comes before any request that was read after the change.
    RightsChanged,
    /// The link has ended. The owner must still release the streams for which it has reserved room.
    Closed(Refusal),
}

/// The error code of a stream that is reset with no reason given.
pub const NO_REASON: u32 = 0;
/// How many bytes each side may send on a byte stream before it has been given credit.
pub const FIRST_CREDIT: usize = 64 << 10;
/// A body of up to this size is outside the byte budget, and needs no `Read` if it arrives with its head.
pub const SMALL_BODY: usize = 4096;
