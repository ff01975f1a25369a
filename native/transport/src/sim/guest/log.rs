//! The record of what has happened to each request on a guest link. Both ends write to the same log, so
//! that what one end has received can be compared with what the other has sent.

use std::cell::{RefCell, RefMut};

use super::traffic::{Request, RequestId, Traffic};

pub struct Log {
    pub traffic: Traffic,
    records: [Vec<RefCell<Record>>; 2],
}

#[derive(Debug, Default)]
pub struct Record {
    /// True once the request's head has reached the owner at the other end.
    pub has_arrived: bool,
    /// The answer that the other end has given.
    pub answer: Option<Reply>,
    /// The reply that the caller has got.
    pub reply: Option<Reply>,
    /// The directions of a byte stream, indexed by the end that writes.
    pub directions: [Direction; 2],
}

/// How a request has ended. Only the first three variants are answers.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Reply {
    /// A call has returned a result of this size.
    Result(usize),
    /// A send, a ping or the opening of a stream has succeeded.
    Accepted,
    /// The request was refused with this status.
    Refused(u8),
    TooLarge,
    NoRoom,
    Cancelled,
    Broken,
    Lost,
    /// The link has given the request back unsent.
    NotSent,
}

/// One direction of a byte stream.
#[derive(Debug, Default)]
pub struct Direction {
    /// The bytes that the writer has given its link.
    pub written: usize,
    /// The bytes that the reader's link has given its owner.
    pub received: usize,
    /// The bytes that the reader has read.
    pub consumed: usize,
    /// How the writer has ended the direction.
    pub end: Option<StreamEnd>,
    /// The end that the reader has seen, after reading all bytes before that end.
    pub seen: Option<StreamEnd>,
    /// True while the reader has the stream open and has not seen its end.
    pub is_awaited: bool,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum StreamEnd {
    Finished,
    Reset(u64),
    Lost,
}

impl Log {
    pub fn new(traffic: Traffic) -> Self {
        let empty = |requests: &Vec<_>| requests.iter().map(|_| RefCell::default()).collect();
        Self { records: traffic.requests.each_ref().map(empty), traffic }
    }

    pub fn request(&self, (from, index): RequestId) -> Request {
        self.traffic.requests[from][index]
    }

    pub fn record(&self, (from, index): RequestId) -> RefMut<'_, Record> {
        self.records[from][index].borrow_mut()
    }

    pub fn direction(&self, id: RequestId, writer: usize) -> RefMut<'_, Direction> {
        RefMut::map(self.record(id), |record| &mut record.directions[writer])
    }

    /// Returns the IDs of the requests of both ends.
    pub fn ids(&self) -> impl Iterator<Item = RequestId> {
        (0..2).flat_map(|from| (0..self.records[from].len()).map(move |index| (from, index)))
    }
}
