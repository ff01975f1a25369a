//! One connection's streams, and the order of the handshake on them.

use std::time::SystemTime;

use anyhow::{Context, Result, bail, ensure};
use quinn::{Connection, RecvStream, SendStream};

use crate::message::{HEADER, Kind};
use crate::transcript::{Channel, Persona, Protocol, Side, Transcript};

#[derive(Clone, Copy)]
enum Step {
    Say(Kind),
    Recv(Kind),
}

use Step::{Recv, Say};

const REQUEST_STREAMS: u32 = 160;

const DIALLER: &[Step] = &[
    Say(Kind::Hello),
    Say(Kind::Challenge),
    Recv(Kind::Hello),
    Recv(Kind::Challenge),
    Say(Kind::Response),
    Recv(Kind::Response),
    Say(Kind::Cookie),
    Recv(Kind::Cookie),
    Say(Kind::Ok),
    Recv(Kind::Ok),
];

const ACCEPTOR: &[Step] = &[
    Recv(Kind::Hello),
    Say(Kind::Hello),
    Say(Kind::Challenge),
    Recv(Kind::Challenge),
    Say(Kind::Response),
    Recv(Kind::Response),
    Recv(Kind::Cookie),
    Say(Kind::Cookie),
    Say(Kind::Ok),
    Recv(Kind::Ok),
];

#[derive(Clone, Copy)]
pub enum Stream {
    Auth = 0,
    /// On a guest link, this is the control stream.
    Data = 1,
}

pub struct Session {
    pub connection: Connection,
    pub transcript: Transcript,
    /// How many streams the node may open on a guest link, once the handshake is over.
    pub request_streams: u32,
    steps: &'static [Step],
    outgoing: [SendStream; 2],
    incoming: Vec<RecvStream>,
}

impl Session {
    pub async fn start(
        (connection, channel): (Connection, Channel),
        side: Side,
        persona: Persona,
    ) -> Result<Self> {
        let clock = SystemTime::UNIX_EPOCH.elapsed()?.as_millis().try_into()?;
        Ok(Self {
            transcript: Transcript::new(persona, side, channel, crate::random(), clock),
            request_streams: REQUEST_STREAMS,
            steps: if side == Side::Dialler { DIALLER } else { ACCEPTOR },
            outgoing: [connection.open_uni().await?, connection.open_uni().await?],
            incoming: Vec::new(),
            connection,
        })
    }

    /// Behaves well until a message of this kind is due, and hands that over in place of sending it.
    pub async fn withhold(&mut self, wanted: Kind) -> Result<Vec<u8>> {
        self.proceed(Some(wanted)).await?.with_context(|| format!("{wanted:?} is past"))
    }

    /// Behaves well for the rest of the handshake.
    pub async fn authenticate(&mut self) -> Result<()> {
        self.proceed(None).await.map(drop)
    }

    async fn proceed(&mut self, stop: Option<Kind>) -> Result<Option<Vec<u8>>> {
        let is_guest = self.transcript.persona.protocol == Protocol::Guest;
        while let Some(&step) = self.steps.split_off_first() {
            match step {
                Say(Kind::Cookie) | Recv(Kind::Cookie) if is_guest => {}
                Say(kind) if Some(kind) == stop => return self.transcript.compose(kind).map(Some),
                Say(kind) => self.say(&self.transcript.compose(kind)?).await?,
                Recv(kind) => {
                    let received = Kind::from_byte(self.recv().await?[0])?;
                    if let Some(code) = self.transcript.refusal() {
                        bail!("refused with code {code}");
                    }
                    ensure!(received == kind, "{received:?} came in place of {kind:?}");
                    self.transcript.verify(kind)?;
                }
            }
        }
        if is_guest {
            self.connection.set_max_concurrent_bi_streams(self.request_streams.into());
        }
        Ok(None)
    }

    /// Sends any bytes on the auth stream.
    pub async fn say(&mut self, message: &[u8]) -> Result<()> {
        self.transcript.record(self.transcript.side, message);
        self.write(Stream::Auth, message).await
    }

    /// The next message on the auth stream, unchecked, with its type and length.
    pub async fn recv(&mut self) -> Result<Vec<u8>> {
        let mut message = self.read(Stream::Auth, HEADER).await?;
        let length = u16::from_be_bytes([message[1], message[2]]);
        message.extend(self.read(Stream::Auth, length.into()).await?);
        self.transcript.record(self.transcript.side.other(), &message);
        Ok(message)
    }

    pub async fn write(&mut self, stream: Stream, bytes: &[u8]) -> Result<()> {
        Ok(self.outgoing[stream as usize].write_all(bytes).await?)
    }

    pub async fn dribble(&mut self, stream: Stream, count: usize) -> Result<()> {
        crate::quic::dribble(&self.connection, &mut self.outgoing[stream as usize], count).await
    }

    pub fn end(&mut self, stream: Stream) -> Result<()> {
        Ok(self.outgoing[stream as usize].finish()?)
    }

    pub async fn read(&mut self, stream: Stream, length: usize) -> Result<Vec<u8>> {
        let mut bytes = vec![0; length];
        self.reader(stream).await?.read_exact(&mut bytes).await?;
        Ok(bytes)
    }

    /// Discards what comes next on the data stream, and gives its length, or `None` at the end. It
    /// may be cancelled.
    pub async fn skip_data(&mut self) -> Option<usize> {
        let reader = self.reader(Stream::Data).await.ok()?;
        Some(reader.read_chunk(usize::MAX, true).await.ok()??.bytes.len())
    }

    async fn reader(&mut self, stream: Stream) -> Result<&mut RecvStream> {
        while self.incoming.len() <= stream as usize {
            self.incoming.push(self.connection.accept_uni().await?);
        }
        Ok(&mut self.incoming[stream as usize])
    }
}
