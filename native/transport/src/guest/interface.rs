//! What passes between a guest link and its owner.

use barrel_quic_identity::Refusal;

use crate::link::EventLoop;

/// Names a stream on its link. The owner gives even numbers to those that it opens, in rising order, and
/// those that the peer opens get odd ones.
pub type Handle = u64;

/// The event loop of a guest link.
pub trait GuestHost: EventLoop {
    /// Takes news of a stream, or of the link, whose handle is 0.
    fn tell(&self, handle: Handle, event: Event<Self::Assembly>);
}

/// What the owner does to a stream. It must release each that it has opened, or has had a head from.
#[derive(Clone, Copy, Debug)]
pub enum Command {
    /// Opens a stream with these bytes, as soon as the peer has room for one. If the answer is a result of
    /// up to this many bytes, that is read unasked, and its head is not told.
    Open(usize),
    /// Sends bytes. With `true`, [`Event::Taken`] follows.
    Write(bool),
    /// Sends the last bytes, and releases the stream. With `true`, [`Event::Gone`] follows.
    Answer(bool),
    /// Ends this side's bytes in good order.
    Finish,
    /// Asks for a body of this length.
    Read(usize),
    /// From here on, each side sends what the other gives credit for. [`Event::Gone`] will follow.
    Flow,
    /// Lets the peer send this many more bytes.
    Credit(u32),
    /// Gives the stream up. Unless this side has finished, the peer finds it broken, with this code.
    Release(u32),
    /// The same, after finishing if all has been sent.
    Conclude,
    /// Answers an [`Event::Mark`].
    Seen,
}

/// What the owner is told.
pub enum Event<A> {
    /// The peer's head. Nothing after it is read until the owner asks.
    Head(A),
    /// The body that was asked for. On a stream that the owner has opened, that concludes it.
    Body(A),
    /// Bytes within the credit.
    Data(A),
    /// The peer's bytes have ended in good order.
    Finished,
    /// They have ended otherwise, with this code.
    Broken(u64),
    /// The peer reads no more, and gives this code.
    Stopped(u64),
    /// Little of what was written still waits for the peer's credit or for the path.
    Taken,
    /// Nothing is held for the released stream any more.
    Gone,
    /// The guest's rights have changed. This comes before any head that was read since.
    Changed,
    /// Follows every so many events. While the owner is far behind with these, nothing is read.
    Mark,
    /// The link has ended.
    Closed(Refusal),
}

/// The code for a stream that ends with no reason given.
pub const NO_REASON: u32 = 0;
/// What each side may send on a stream before it has had credit.
pub const FIRST_CREDIT: usize = 64 << 10;
