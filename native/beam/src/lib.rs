//! The shared library that the VM loads twice over: as the NIFs of `barrel_quic_nif`, and as the
//! port driver `barrel_quic`. The two see the same statics.
#![deny(unsafe_code)]

mod driver;
mod handoff;
mod nif;

rustler::init!("barrel_quic_nif");
