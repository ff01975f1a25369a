//! Properties of the message codec.

use barrel_quic_identity::admission::{Method, Offer, Profile};
use barrel_quic_identity::handshake::message::{
    Challenge, Hello, MAX_BODY, Message, TimingOptions,
};
use barrel_quic_identity::{NodeName, PublicKey, Reason};
use proptest::collection::vec;
use proptest::prelude::*;

mod support;

fn hello() -> impl Strategy<Value = Hello> {
    let name = "[A-Za-z0-9_-]{1,100}@[a-z0-9:]{1,70}(\\.[a-z]{1,70})?";
    (
        any::<(u16, u16, u64, [bool; 4])>(),
        name,
        vec(any::<[u8; 32]>(), 1..=4),
        vec(any::<u8>(), 0..600),
    )
        .prop_map(
            |(
                (lowest, highest, capabilities, [key, cookie, hidden, dial_only]),
                name,
                keys,
                certificate,
            )| Hello {
                versions: lowest..=highest,
                capabilities,
                offer: Offer { key, cookie },
                profile: Profile { name: support::name(&name), hidden, dial_only },
                keys: keys.into_iter().map(PublicKey).collect(),
                lifeline_port: (capabilities & 1 != 0).then_some(highest),
                timing: (capabilities & 2 != 0).then_some(TimingOptions {
                    keep_alive: key.then_some(u32::from(lowest) + 1),
                    idle_timeout: cookie.then_some(u32::MAX - u32::from(highest)),
                }),
                certificate,
            },
        )
}

fn message() -> impl Strategy<Value = Message> {
    let method = prop_oneof![Just(Method::Key), Just(Method::Cookie)];
    prop_oneof![
        hello().prop_map(Message::Hello),
        any::<([u8; 32], u64)>()
            .prop_map(|(nonce, time)| Message::Challenge(Challenge { nonce, time })),
        (method, vec(any::<[u8; 64]>(), 0..=4))
            .prop_map(|(method, all)| Message::Response(method, all)),
        any::<[u8; 32]>().prop_map(Message::Cookie),
        Just(Message::Ok),
        any::<u16>().prop_map(Message::Fail),
    ]
}

fn with_body(kind: u8, body: &[u8]) -> Vec<u8> {
    [&[kind][..], &(body.len() as u16).to_be_bytes(), body].concat()
}

proptest! {
    #![proptest_config(support::seeded())]

    #[test]
    fn a_message_decodes_once_it_is_whole_and_not_before(message in message(), next: Vec<u8>) {
        let bytes = message.encode();
        for cut in 0..bytes.len() {
            prop_assert_eq!(Message::decode(&bytes[..cut]), Ok(None));
        }
        prop_assert_eq!(Message::decode(&[&bytes[..], &next].concat()), Ok(Some((message, bytes.len()))));
    }

    #[test]
    fn a_body_that_is_cut_or_padded_is_malformed(mut message in message()) {
        // A HELLO that is cut just before an extension is a whole one.
        if let Message::Hello(hello) = &mut message {
            (hello.lifeline_port, hello.timing) = (None, None);
        }
        let bytes = message.encode();
        let padded = [&bytes[3..], &[0]].concat();
        for body in (3..bytes.len()).map(|cut| &bytes[3..cut]).chain([&padded[..]]) {
            prop_assert_eq!(Message::decode(&with_body(bytes[0], body)).unwrap_err().reason, Reason::MalformedMessage);
        }
    }

    #[test]
    fn unknown_extensions_change_nothing(hello in hello(), kind: u16, value: Vec<u8>) {
        let message = Message::Hello(hello);
        let body = [&message.encode()[3..], &kind.to_be_bytes(), &(value.len() as u16).to_be_bytes(), &value].concat();
        prop_assert_eq!(Message::decode(&with_body(1, &body)).unwrap().unwrap().0, message);
    }

    #[test]
    fn a_length_over_the_limit_is_refused_from_its_header(kind: u8, length in MAX_BODY as u16 + 1..) {
        let [high, low] = length.to_be_bytes();
        prop_assert_eq!(Message::decode(&[kind, high, low]).unwrap_err().reason, Reason::MessageTooLarge);
    }

    #[test]
    fn a_name_is_a_plain_file_name_and_its_error_is_printable(text in "[a./@\\x00\\x1b\\\\é]{0,8}") {
        match NodeName::parse(text.as_bytes()) {
            Ok(_) => prop_assert!(!text.contains(['/', '\0', '\x1b', '\\', 'é']) && !text.contains("..") && !text.starts_with('.')),
            Err(error) => prop_assert!(error.message.bytes().all(|byte| (b' '..=b'~').contains(&byte))),
        }
    }
}
