//! A guest link's bidirectional streams, which a test steers by QUIC's IDs. What the bytes mean is
//! up to the test.
//!
//! | command | gives |
//! |---|---|
//! | `open MS`, `accept MS` | the ID of a new stream, ours or the node's |
//! | `allow COUNT` | `ok`. From now on, the node is given more streams only while it has fewer than that open |
//! | `write ID BYTES` | `ok` |
//! | `fill ID COUNT MS` | how many of that many zeros were written before a wait of `MS` |
//! | `dribble ID COUNT` | `ok`, once that many zeros have been sent, each in a packet of its own |
//! | `read ID COUNT MS` | exactly that many bytes, or `eof` |
//! | `finish ID`, `reset ID CODE`, `stop ID CODE` | `ok` |
//!
//! In place of these it may give `timeout`, `{reset, Code}`, `{stopped, Code}` or `{closed, Code}`.

use std::collections::HashMap;
use std::time::Duration;

use anyhow::{Context, Result, bail};
use quinn::{Connection, ConnectionError, ReadError, RecvStream, SendStream, VarInt, WriteError};
use tokio::time::timeout;

use crate::{binary, quic};

static ZEROS: [u8; 1 << 16] = [0; 1 << 16];

/// It keeps every stream, since to drop one would end it.
pub struct Streams {
    connection: Connection,
    all: HashMap<u64, Stream>,
}

struct Stream {
    send: SendStream,
    recv: RecvStream,
    /// What an earlier read had when it ran out of time.
    partial: Vec<u8>,
}

impl Streams {
    pub fn new(connection: Connection) -> Self {
        Self { connection, all: HashMap::new() }
    }

    pub async fn obey(&mut self, words: &[&str]) -> Result<String> {
        let connection = self.connection.clone();
        match *words {
            ["open", wait] => Ok(self.add(connection.open_bi(), millis(wait)?).await),
            ["accept", wait] => Ok(self.add(connection.accept_bi(), millis(wait)?).await),
            ["allow", count] => {
                connection.set_max_concurrent_bi_streams(VarInt::from_u32(count.parse()?));
                Ok("ok".into())
            }
            ["dribble", id, count] => {
                let stream = self.all.get_mut(&id.parse()?).context("no such stream")?;
                quic::dribble(&connection, &mut stream.send, count.parse()?).await?;
                Ok("ok".into())
            }
            [command, id, ref args @ ..] => {
                self.all.get_mut(&id.parse()?).context("no such stream")?.obey(command, args).await
            }
            _ => bail!("no such command"),
        }
    }

    async fn add(
        &mut self,
        new: impl Future<Output = Result<(SendStream, RecvStream), ConnectionError>>,
        wait: Duration,
    ) -> String {
        match timeout(wait, new).await {
            Ok(Ok((send, recv))) => {
                let id = send.id().into();
                self.all.insert(id, Stream { send, recv, partial: Vec::new() });
                id.to_string()
            }
            Ok(Err(error)) => closed(&error),
            Err(_) => "timeout".into(),
        }
    }
}

impl Stream {
    async fn obey(&mut self, command: &str, args: &[&str]) -> Result<String> {
        match (command, args) {
            ("read", [count, wait]) => {
                let read = timeout(millis(wait)?, self.read(count.parse()?)).await;
                return read.unwrap_or_else(|_| Ok("timeout".into()));
            }
            ("fill", [count, wait]) => return self.fill(count.parse()?, millis(wait)?).await,
            ("write", [bytes]) => {
                if let Err(error) = self.send.write_all(&hex::decode(bytes)?).await {
                    return unwritten(error);
                }
            }
            ("finish", []) => self.send.finish()?,
            ("reset", [code]) => self.send.reset(VarInt::from_u32(code.parse()?))?,
            ("stop", [code]) => self.recv.stop(VarInt::from_u32(code.parse()?))?,
            _ => bail!("no such command"),
        }
        Ok("ok".into())
    }

    async fn read(&mut self, count: usize) -> Result<String> {
        while self.partial.len() < count {
            match self.recv.read_chunk(count - self.partial.len(), true).await {
                Ok(Some(chunk)) => self.partial.extend_from_slice(&chunk.bytes),
                Ok(None) if self.partial.is_empty() => return Ok("eof".into()),
                Ok(None) => bail!("the stream ends after {} bytes", self.partial.len()),
                Err(ReadError::Reset(code)) => return Ok(format!("{{reset, {code}}}")),
                Err(ReadError::ConnectionLost(error)) => return Ok(closed(&error)),
                Err(error) => bail!(error),
            }
        }
        Ok(binary(self.partial.drain(..count).as_slice()))
    }

    async fn fill(&mut self, count: usize, wait: Duration) -> Result<String> {
        let mut written = 0;
        while written < count {
            let zeros = &ZEROS[..ZEROS.len().min(count - written)];
            match timeout(wait, self.send.write(zeros)).await {
                Ok(Ok(length)) => written += length,
                Ok(Err(error)) => return unwritten(error),
                Err(_) => break,
            }
        }
        Ok(written.to_string())
    }
}

fn unwritten(error: WriteError) -> Result<String> {
    match error {
        WriteError::Stopped(code) => Ok(format!("{{stopped, {code}}}")),
        WriteError::ConnectionLost(error) => Ok(closed(&error)),
        other => bail!(other),
    }
}

fn closed(error: &ConnectionError) -> String {
    format!("{{closed, {}}}", quic::ending(error))
}

fn millis(text: &str) -> Result<Duration> {
    Ok(Duration::from_millis(text.parse()?))
}
