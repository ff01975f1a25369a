//! Whatever decodes as a message encodes to the same message, and no refusal holds a control byte.
#![no_main]

use barrel_quic_identity::handshake::message::Message;

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    match Message::decode(bytes) {
        Ok(Some((message, length))) => {
            assert!(length <= bytes.len());
            assert_eq!(Message::decode(&message.encode()).unwrap().unwrap().0, message);
        }
        Ok(None) => {}
        Err(refusal) => assert!(!refusal.detail.contains(char::is_control)),
    }
});
