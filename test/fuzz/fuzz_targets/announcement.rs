//! No datagram is taken but a signed one, and a fuzzer cannot sign.
#![no_main]

use barrel_quic_identity::admission::Policy;
use barrel_quic_identity::{KeyFolder, Trust, envelope::announcement};

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    let trust = Trust::new(KeyFolder::new("/".as_ref()).unwrap(), Policy::default());
    let datagram = [b"BQLD\0\0\0\0\0\0\0\0", bytes].concat();
    assert!(announcement::read(&trust, false, &[0; 8], [0; 4].into(), &datagram, 0).is_none());
});
