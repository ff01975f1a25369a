//! However a stream is cut, the packets that come out frame back into its beginning.
#![no_main]

use barrel_quic_transport::framing::{Deframer, Packet};
use bytes::Bytes;

libfuzzer_sys::fuzz_target!(|pieces: Vec<Vec<u8>>| {
    let (mut deframer, mut framed) = (Deframer::<Vec<u8>>::default(), Vec::new());
    let mut input = pieces.iter().cloned().map(Bytes::from);
    while let Ok(Some(packet)) = deframer.next(5000, || input.next()) {
        let bytes = match &packet {
            Packet::Borrowed(bytes) => *bytes,
            Packet::Assembled(bytes) => bytes,
        };
        framed.extend((bytes.len() as u32).to_be_bytes());
        framed.extend(bytes);
    }
    let stream = pieces.concat();
    let rest = stream.strip_prefix(&framed[..]).unwrap();
    if let Some((length, body)) = rest.split_first_chunk() {
        assert!(u32::from_be_bytes(*length) as usize > body.len().min(5000));
    }
});
