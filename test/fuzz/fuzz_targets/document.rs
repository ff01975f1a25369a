//! Whatever reads as documents survives its own text form, and no error holds a control byte.
#![no_main]

use barrel_quic_identity::ca::{Document, armour};

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    match armour::unwrap(bytes).and_then(|bytes| Document::decode_all(&bytes)) {
        Ok(documents) => {
            let again = armour::unwrap(armour::wrap(&documents).as_bytes());
            assert_eq!(again, Ok(Document::encode_all(&documents)));
        }
        Err(error) => assert!(!error.message.contains(char::is_control)),
    }
});
