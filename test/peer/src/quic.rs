//! QUIC and TLS, set up as the specification's first table says.

use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result, anyhow, ensure};
use quinn::congestion::CubicConfig;
use quinn::crypto::rustls::{QuicClientConfig, QuicServerConfig};
use quinn::{
    AckFrequencyConfig, Connection, ConnectionError, Endpoint, EndpointConfig, SendStream,
    ServerConfig, TokioRuntime, TransportConfig,
};
use rustls::client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier};
use rustls::crypto::WebPkiSupportedAlgorithms;
use rustls::pki_types::{CertificateDer, PrivatePkcs8KeyDer, ServerName, UnixTime};
use rustls::{DigitallySignedStruct, SignatureScheme};
use sha2::{Digest, Sha256};

use crate::tcp::{self, Wire};
use crate::transcript::{Channel, Protocol};

const ALPN: &[u8] = b"barrel_quic";
const GUEST_ALPN: &[u8] = b"barrel_quic_guest";
const EXPORTER_LABEL: &[u8] = b"EXPORTER-barrel_quic-auth";
const DIALLER_PING: Duration = Duration::from_millis(2000);
const TCP_PING: Duration = Duration::from_millis(3000);
/// TCP has its own congestion control, so QUIC's window is made too large to matter.
const TCP_WINDOW: u64 = 16 << 20;
/// TCP loses nothing, so a long first RTT keeps quinn from repeating a slow first flight.
const TCP_INITIAL_RTT: Duration = Duration::from_secs(10);
const CLOSING_TIME: Duration = Duration::from_secs(1);
/// Small, so that a large result which a guest does not read stays at the node.
const GUEST_STREAM_WINDOW: u32 = 128 << 10;

/// What carries the datagrams.
#[derive(Clone, Copy, PartialEq, Eq, clap::ValueEnum)]
pub enum Transport {
    Udp,
    Tcp,
}

/// How a socket dials.
#[derive(Clone, Copy)]
pub struct Dialling {
    pub transport: Transport,
    pub protocol: Protocol,
    /// The silence after which it sends a PING.
    pub ping: Duration,
    /// The bytes that it sends before any is acknowledged, in place of QUIC's usual few.
    pub burst: Option<u64>,
}

impl Dialling {
    /// A well-behaved dialler of a dist link.
    pub fn over(transport: Transport) -> Self {
        let ping = if transport == Transport::Tcp { TCP_PING } else { DIALLER_PING };
        Self { transport, protocol: Protocol::Dist, ping, burst: None }
    }
}

/// A UDP socket, which carries any number of connections, or a TCP socket, which carries one.
#[derive(Clone)]
pub struct Socket {
    pub endpoint: Endpoint,
    pub wire: Option<Arc<Wire>>,
}

impl Socket {
    fn udp(endpoint: Endpoint) -> Self {
        Self { endpoint, wire: None }
    }

    fn tcp(wire: Arc<Wire>, server: Option<ServerConfig>) -> Result<Self> {
        let mut config = EndpointConfig::default();
        config.max_udp_payload_size(tcp::MAX_FRAME)?;
        let runtime = Arc::new(TokioRuntime);
        let endpoint = Endpoint::new_with_abstract_socket(config, server, wire.clone(), runtime)?;
        Ok(Self { endpoint, wire: Some(wire) })
    }

    /// Runs TLS. Over TCP the greeting comes first, and QUIC ends when the TCP connection does.
    async fn establish(
        &self,
        to: Option<SocketAddr>,
        tls: impl Future<Output = Result<Connection>>,
    ) -> Result<Connection> {
        let Some(wire) = self.wire.clone() else { return tls.await };
        wire.open(to).await?;
        let connection = tokio::select! {
            biased;
            connection = tls => connection?,
            () = wire.ended() => return Err(tcp::Ending::Closed.into()),
        };
        let carried = connection.clone();
        tokio::spawn(async move {
            tokio::select! {
                biased;
                _ = carried.closed() => {}
                () = wire.ended() => carried.close(0u8.into(), b""),
            }
        });
        Ok(connection)
    }
}

/// Parses a node's address. The peer floods and lies, so it is never aimed at another machine.
pub fn loopback(text: &str) -> Result<SocketAddr> {
    let address: SocketAddr = text.parse()?;
    ensure!(address.ip().is_loopback(), "{address} is not a loopback address");
    Ok(address)
}

/// Every socket of the process, kept so that nodes are told when it ends.
#[derive(Default)]
pub struct Sockets(Vec<Endpoint>);

impl Sockets {
    /// A socket for each of `count` connections, from sources that take turns. Over UDP, the
    /// connections from one source share a socket.
    pub fn diallers(
        &mut self,
        sources: &[IpAddr],
        count: usize,
        dialling: Dialling,
    ) -> Result<Vec<Socket>> {
        let distinct = if dialling.transport == Transport::Udp { sources.len() } else { count };
        let sources = sources.iter().cycle().take(distinct);
        let sockets: Vec<_> =
            sources.map(|&source| self.dialler(source, dialling)).collect::<Result<_>>()?;
        Ok(sockets.into_iter().cycle().take(count).collect())
    }

    pub fn dialler(&mut self, source: IpAddr, dialling: Dialling) -> Result<Socket> {
        let provider = Arc::new(crate::frames::provider());
        let verifier = AnyCertificate(provider.signature_verification_algorithms);
        let mut tls = rustls::ClientConfig::builder_with_provider(provider)
            .with_protocol_versions(&[&rustls::version::TLS13])?
            .dangerous()
            .with_custom_certificate_verifier(Arc::new(verifier))
            .with_no_client_auth();
        let mut transport = transport_config(dialling.transport, dialling.ping);
        let alpn = set_protocol(&mut transport, dialling.protocol);
        if let Some(burst) = dialling.burst {
            set_initial_window(&mut transport, burst);
        }
        tls.alpn_protocols = vec![alpn.to_vec()];
        tls.resumption = rustls::client::Resumption::disabled();
        let mut config = quinn::ClientConfig::new(Arc::new(QuicClientConfig::try_from(tls)?));
        config.transport_config(Arc::new(transport));

        let mut socket = match dialling.transport {
            Transport::Udp => Socket::udp(Endpoint::client((source, 0).into())?),
            Transport::Tcp => Socket::tcp(Wire::dialler(source)?, None)?,
        };
        socket.endpoint.set_default_client_config(config);
        self.0.push(socket.endpoint.clone());
        Ok(socket)
    }

    /// Listens on a port, or on a free one for 0, and gives the certificate that it serves too.
    pub fn acceptor(
        &mut self,
        transport: Transport,
        protocol: Protocol,
        burst: Option<u64>,
        port: u16,
    ) -> Result<(Socket, Vec<u8>)> {
        let key = rcgen::KeyPair::generate_for(&rcgen::PKCS_ED25519)?;
        let certificate = rcgen::CertificateParams::default().self_signed(&key)?.der().clone();
        let secret = PrivatePkcs8KeyDer::from(key.serialize_der());
        let provider = Arc::new(crate::frames::provider());
        let mut tls = rustls::ServerConfig::builder_with_provider(provider)
            .with_protocol_versions(&[&rustls::version::TLS13])?
            .with_no_client_auth()
            .with_single_cert(vec![certificate.clone()], secret.into())?;
        let ping = Dialling::over(transport).ping * 21 / 20;
        let mut limits = transport_config(transport, ping);
        if let Some(burst) = burst {
            set_initial_window(&mut limits, burst);
        }
        tls.alpn_protocols = vec![set_protocol(&mut limits, protocol).to_vec()];
        tls.send_tls13_tickets = 0;
        tls.ignore_client_order = true;
        let crypto = Arc::new(QuicServerConfig::try_from(tls)?);
        let mut config = ServerConfig::with_crypto(crypto);
        config.transport_config(Arc::new(limits));

        let address = SocketAddr::from((Ipv4Addr::LOCALHOST, port));
        let socket = match transport {
            Transport::Udp => Socket::udp(Endpoint::server(config, address)?),
            Transport::Tcp => Socket::tcp(Wire::acceptor(address)?, Some(config))?,
        };
        self.0.push(socket.endpoint.clone());
        Ok((socket, certificate.to_vec()))
    }

    pub async fn close(self) {
        for endpoint in &self.0 {
            endpoint.close(0u8.into(), b"");
        }
        let drained = async {
            for endpoint in &self.0 {
                endpoint.wait_idle().await;
            }
        };
        let _ = tokio::time::timeout(CLOSING_TIME, drained).await;
    }
}

fn transport_config(over: Transport, ping: Duration) -> TransportConfig {
    let mut acks = AckFrequencyConfig::default();
    acks.ack_eliciting_threshold(0u8.into());
    let mut transport = TransportConfig::default();
    transport
        .ack_frequency_config(Some(acks))
        .max_concurrent_uni_streams(2u8.into())
        .max_concurrent_bidi_streams(0u8.into())
        .datagram_receive_buffer_size(None)
        .max_idle_timeout(None)
        .keep_alive_interval(Some(ping));
    if over == Transport::Tcp {
        transport
            .initial_mtu(tcp::MAX_FRAME)
            .mtu_discovery_config(None)
            .initial_rtt(TCP_INITIAL_RTT);
        set_initial_window(&mut transport, TCP_WINDOW);
    }
    transport
}

/// Sets what differs between the kinds of link, and gives the ALPN.
fn set_protocol(transport: &mut TransportConfig, protocol: Protocol) -> &'static [u8] {
    match protocol {
        Protocol::Dist => ALPN,
        Protocol::Guest => {
            transport.stream_receive_window(GUEST_STREAM_WINDOW.into());
            GUEST_ALPN
        }
    }
}

fn set_initial_window(transport: &mut TransportConfig, bytes: u64) {
    let mut cubic = CubicConfig::default();
    cubic.initial_window(bytes);
    transport.congestion_controller_factory(Arc::new(cubic));
}

pub async fn dial(socket: &Socket, to: SocketAddr) -> Result<(Connection, Channel)> {
    let tls = async { Ok(socket.endpoint.connect(to, "ignored")?.await?) };
    let connection = socket.establish(Some(to), tls).await?;
    let chain = connection
        .peer_identity()
        .and_then(|identity| identity.downcast::<Vec<CertificateDer>>().ok());
    let certificate = chain.as_ref().and_then(|chain| chain.first()).context("no certificate")?;
    let channel = channel(&connection, certificate)?;
    Ok((connection, channel))
}

pub async fn accept(socket: &Socket, certificate: &[u8]) -> Result<(Connection, Channel)> {
    let tls = async { Ok(socket.endpoint.accept().await.context("the socket is closed")?.await?) };
    let connection = socket.establish(None, tls).await?;
    let channel = channel(&connection, certificate)?;
    Ok((connection, channel))
}

fn channel(connection: &Connection, certificate: &[u8]) -> Result<Channel> {
    let mut exporter = [0; 32];
    connection
        .export_keying_material(&mut exporter, EXPORTER_LABEL, b"")
        .map_err(|_| anyhow!("TLS exports no secret"))?;
    Ok(Channel { certificate_hash: Sha256::digest(certificate).into(), exporter })
}

/// Writes zeros to a stream, each in a packet of its own. The congestion window must have room for them.
pub async fn dribble(connection: &Connection, stream: &mut SendStream, count: usize) -> Result<()> {
    for _ in 0..count {
        let frames = connection.stats().frame_tx.stream;
        stream.write_all(&[0]).await?;
        while connection.stats().frame_tx.stream == frames && connection.close_reason().is_none() {
            tokio::task::yield_now().await;
        }
    }
    Ok(())
}

/// Why a connection ended, as an Erlang term. An application's close is its bare code.
pub fn ending(error: &ConnectionError) -> String {
    match error {
        ConnectionError::ApplicationClosed(close) => close.error_code.to_string(),
        ConnectionError::ConnectionClosed(close) => {
            format!("{{quic, {}}}", u64::from(close.error_code))
        }
        ConnectionError::Reset => "reset".into(),
        // While the peer runs, it closes a connection only when the TCP connection under it has ended.
        ConnectionError::LocallyClosed => tcp::Ending::Closed.to_string(),
        other => format!("{{error, {:?}}}", other.to_string()),
    }
}

/// Why the node did not complete TLS, as an Erlang term. A fault of the peer's own stays an error.
pub fn failure(error: anyhow::Error) -> Result<String> {
    match error.downcast::<tcp::Ending>() {
        Ok(ending) => Ok(ending.to_string()),
        Err(error) => Ok(ending(&error.downcast()?)),
    }
}

/// Checks the handshake's signature and no chain: the binding is what ties the certificate down.
#[derive(Debug)]
struct AnyCertificate(WebPkiSupportedAlgorithms);

impl ServerCertVerifier for AnyCertificate {
    fn verify_server_cert(
        &self,
        _certificate: &CertificateDer,
        _chain: &[CertificateDer],
        _name: &ServerName,
        _ocsp: &[u8],
        _now: UnixTime,
    ) -> Result<ServerCertVerified, rustls::Error> {
        Ok(ServerCertVerified::assertion())
    }

    fn verify_tls12_signature(
        &self,
        _message: &[u8],
        _certificate: &CertificateDer,
        _signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, rustls::Error> {
        Err(rustls::PeerIncompatible::Tls13RequiredForQuic.into())
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, rustls::Error> {
        rustls::crypto::verify_tls13_signature(message, certificate, signature, &self.0)
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        self.0.supported_schemes()
    }
}
