//! Makes one call on a guest link, and closes the link. "Requests" in docs/protocol.md specifies the
//! heads.

use std::time::{Duration, Instant};

use barrel_quic_identity::store::HandlerName;
use barrel_quic_transport::guest::{BlockingLink, Command, Event, GuestLink, Handle};

use super::failure::{Failure, Status};

/// The most bytes in a result, which is the default of `barrel_quic_rpc:call/4`.
const MAX_RESULT: usize = 1 << 20;
/// How long the host has to acknowledge the end of the request, before the link is closed anyway.
const CLOSING_TIME: Duration = Duration::from_secs(1);
/// The handle of the call's stream.
const OURS: Handle = 2;

// The kinds of request.
const CALL: u8 = 1;
const PING: u8 = 4;

// The statuses of an answer.
const OK: u8 = 0;
const NO_SUCH_NAME: u8 = 1;
const BAD_ARGUMENTS: u8 = 2;
const BAD_RESULT: u8 = 3;
const NOT_TAKEN: u8 = 4;
/// The fault byte by which a host that has not taken a request says that it is draining.
const DRAINING: u8 = 1;

/// Returns the bytes of the handler's result. Closing the link cancels a call that is still running.
pub fn call(
    link: GuestLink,
    name: &HandlerName,
    arguments: &[u8],
    deadline: Instant,
) -> Result<Vec<u8>, Failure> {
    let (place, mut link) = (link.entry().address().to_string(), BlockingLink::new(link));
    let (length, lane) = ((arguments.len() as u32).to_be_bytes(), [0; 8]);
    let head = [&[CALL][..], &length, &lane, name.as_str().as_bytes()].concat();
    link.obey(OURS, Command::Open(MAX_RESULT), &frame(&head, arguments));
    let outcome = await_result(&mut link, &place, name, deadline);
    link.close(Instant::now() + CLOSING_TIME);
    outcome
}

fn await_result(
    link: &mut BlockingLink,
    place: &str,
    name: &HandlerName,
    deadline: Instant,
) -> Result<Vec<u8>, Failure> {
    let mut was_sent = true;
    while let Some(event) = link.next_event(deadline) {
        match event {
            (OURS, Event::Body(result)) => return Ok(result),
            (OURS, Event::Head(head)) => {
                link.obey(OURS, Command::Read(result_length(&head, name)?), &[]);
            }
            (OURS, Event::Broken(_)) => {
                let cause = "the host has ended the request without a whole answer";
                return Err(Status::HandlerFailed.because("failed", cause));
            }
            (OURS, Event::NotSent { is_clogged: true }) => {
                let cause = format!("{place} allows no request on the link, and nothing was sent");
                return Err(Status::Retry.because("unavailable", cause));
            }
            (OURS, Event::NotSent { is_clogged: false }) => was_sent = false,
            (_, Event::Closed(refusal)) if was_sent => {
                return Err(Failure::of_lost_link(place, &refusal));
            }
            (_, Event::Closed(refusal)) => return Err(Failure::of_dial(place, &refusal)),
            (handle, Event::Request(request)) => answer(link, handle, request.get(2)),
            (handle, Event::Head(head)) => answer(link, handle, head.first()),
            _ => {}
        }
    }
    let cause = "no answer came in time. If the handler had begun, it is cancelled";
    Err(Status::MayHaveRun.because("timeout", cause))
}

/// Answers one of the host's own requests as a VM that exposes nothing would.
fn answer(link: &mut BlockingLink, handle: Handle, kind: Option<&u8>) {
    let status = if kind == Some(&PING) { OK } else { NO_SUCH_NAME };
    link.obey(handle, Command::Answer, &frame(&[status, 0, 0, 0, 0, 0], &[]));
}

/// Reads the head of the answer, and returns the length of the result that follows it.
fn result_length(head: &[u8], name: &HandlerName) -> Result<usize, Failure> {
    let failed = || {
        let cause = format!("the host's handler {name} has failed; its log says why");
        Status::HandlerFailed.because("failed", cause)
    };
    let &[status, fault, ref number @ ..] = head.first_chunk::<6>().ok_or_else(failed)?;
    let number = u32::from_be_bytes(*number) as usize;
    Err(match (status, fault) {
        (OK, _) if number <= MAX_RESULT => return Ok(number),
        (OK, _) => Failure::of_data(Status::BadResult, 11, MAX_RESULT),
        (NO_SUCH_NAME, _) => Status::NoSuchName.because(
            "no_such_name",
            format!("the host exposes no handler {name}, or not to this key"),
        ),
        (BAD_ARGUMENTS, _) => Failure::of_data(Status::BadArguments, fault, number),
        (BAD_RESULT, _) => Failure::of_data(Status::BadResult, fault, number),
        (NOT_TAKEN, DRAINING) => Status::Retry
            .because("unavailable", format!("the host is draining, and has not run {name}")),
        (NOT_TAKEN, _) => Status::Retry.because(
            "overloaded",
            format!(
                "the host has as much in progress for this key as it allows, and has not run {name}"
            ),
        ),
        _ => failed(),
    })
}

fn frame(head: &[u8], body: &[u8]) -> Vec<u8> {
    [&(head.len() as u16).to_be_bytes(), head, body].concat()
}
