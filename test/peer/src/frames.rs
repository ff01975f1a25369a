//! Sends QUIC frames that quinn would never send, by replacing a packet's contents just before the
//! packet is encrypted.

use std::sync::{LazyLock, Mutex};

use rustls::crypto::cipher::{AeadKey, Iv};
use rustls::crypto::{CipherSuiteCommon, CryptoProvider, aws_lc_rs};
use rustls::quic::{Algorithm, HeaderProtectionKey, PacketKey, Tag};
use rustls::{Error, SupportedCipherSuite, Tls13CipherSuite};

static PENDING: Mutex<Option<Vec<u8>>> = Mutex::new(None);

/// Makes the next packet with enough room carry these frames and PADDING, in place of its own frames.
pub fn replace_next(frames: Vec<u8>) {
    *PENDING.lock().unwrap() = Some(frames);
}

/// Waits until a packet has taken the frames of [`replace_next`].
pub async fn sent() {
    while PENDING.lock().unwrap().is_some() {
        tokio::task::yield_now().await;
    }
}

/// The usual cryptography, with a first cipher suite whose packets [`replace_next`] can change.
pub fn provider() -> CryptoProvider {
    static SUITE: LazyLock<Tls13CipherSuite> = LazyLock::new(|| {
        let usual = aws_lc_rs::cipher_suite::TLS13_AES_256_GCM_SHA384.tls13().unwrap();
        let quic = Box::leak(Box::new(Replacing(usual.quic.unwrap())));
        Tls13CipherSuite {
            common: CipherSuiteCommon { ..usual.common },
            quic: Some(quic),
            ..*usual
        }
    });
    let mut provider = aws_lc_rs::default_provider();
    provider.cipher_suites.retain(|suite| suite.suite() != SUITE.common.suite);
    provider.cipher_suites.insert(0, SupportedCipherSuite::Tls13(&SUITE));
    provider
}

struct Replacing<T>(T);

impl Algorithm for Replacing<&'static dyn Algorithm> {
    fn packet_key(&self, key: AeadKey, iv: Iv) -> Box<dyn PacketKey> {
        Box::new(Replacing(self.0.packet_key(key, iv)))
    }

    fn header_protection_key(&self, key: AeadKey) -> Box<dyn HeaderProtectionKey> {
        self.0.header_protection_key(key)
    }

    fn aead_key_len(&self) -> usize {
        self.0.aead_key_len()
    }
}

impl PacketKey for Replacing<Box<dyn PacketKey>> {
    fn encrypt_in_place(
        &self,
        number: u64,
        header: &[u8],
        payload: &mut [u8],
    ) -> Result<Tag, Error> {
        if let Some(frames) =
            PENDING.lock().unwrap().take_if(|frames| frames.len() <= payload.len())
        {
            payload.fill(0);
            payload[..frames.len()].copy_from_slice(&frames);
        }
        self.0.encrypt_in_place(number, header, payload)
    }

    fn decrypt_in_place<'a>(
        &self,
        number: u64,
        header: &[u8],
        payload: &'a mut [u8],
    ) -> Result<&'a [u8], Error> {
        self.0.decrypt_in_place(number, header, payload)
    }

    fn tag_len(&self) -> usize {
        self.0.tag_len()
    }

    fn confidentiality_limit(&self) -> u64 {
        self.0.confidentiality_limit()
    }

    fn integrity_limit(&self) -> u64 {
        self.0.integrity_limit()
    }
}
