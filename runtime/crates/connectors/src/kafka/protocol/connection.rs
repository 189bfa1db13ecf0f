//! One blocking connection to a broker, with one request in flight at a time.

use std::fmt;
use std::io::{BufReader, Read, Write};
use std::net::{TcpStream, ToSocketAddrs};
use std::ops::RangeInclusive;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, anyhow, bail};
use kafka_protocol::ResponseError;
use kafka_protocol::messages::api_versions_response::ApiVersion;
use kafka_protocol::messages::{ApiVersionsRequest, RequestHeader};
use kafka_protocol::protocol::{Encodable, Request, StrBytes};

use super::ConnectionSettings;
use super::frame::read_response;
use super::minimum_rate::MinimumRate;
use crate::kafka::TIMEOUT;

const DEFAULT_PORT: u16 = 9092;

#[derive(Clone, Debug, PartialEq)]
pub struct Address {
    pub host: String,
    pub port: u16,
}

impl Address {
    /// Parses an entry of `bootstrap.servers`: `[PROTOCOL://]HOST[:PORT]`, with an IPv6 address in brackets.
    pub fn parse(entry: &str) -> Result<Self> {
        let address = entry.split_once("://").map_or(entry, |(_protocol, address)| address);
        let (host, port) = match address.rsplit_once(':') {
            Some((host, port)) if !host.contains(':') || host.ends_with(']') => (host, port.parse().ok()),
            _ => (address, Some(DEFAULT_PORT)),
        };
        let host = host.trim_matches(['[', ']']);
        match port {
            Some(port) if !host.is_empty() => Ok(Self { host: host.into(), port }),
            _ => bail!("the broker's address `{entry}` is not HOST:PORT"),
        }
    }
}

impl fmt::Display for Address {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}:{}", self.host, self.port)
    }
}

/// A broker offers no version of a request that streamhost can send.
#[derive(Debug, thiserror::Error)]
#[error("a broker is too old or too new for streamhost's own client, in the requests with API key {0}")]
pub struct UnsupportedVersion(i16);

/// A TCP or TLS stream.
pub trait Stream: Read + Write + Send {}

impl<T: Read + Write + Send> Stream for T {}

pub struct Connection {
    stream: BufReader<MinimumRate<Box<dyn Stream>>>,
    client_id: StrBytes,
    max_response_bytes: usize,
    versions: Vec<ApiVersion>,
    /// Those of the last request.
    correlation_id: i32,
    request_version: i16,
    /// When to log in again, if the broker limits the length of a session.
    renew_at: Option<Instant>,
}

/// Tries each of the addresses that the host's name resolves to.
fn connect(address: &Address) -> Result<TcpStream> {
    /// Where in the list to begin, which is past an address that did not answer.
    static FIRST: AtomicUsize = AtomicUsize::new(0);

    let resolved: Vec<_> = (address.host.as_str(), address.port).to_socket_addrs()?.collect();
    let first = FIRST.load(Ordering::Relaxed);
    let mut failure = anyhow!("the host has no address");
    for turn in first..first + resolved.len() {
        match TcpStream::connect_timeout(&resolved[turn % resolved.len()], TIMEOUT) {
            Ok(socket) => return Ok(socket),
            Err(error) => failure = error.into(),
        }
        FIRST.store(turn + 1, Ordering::Relaxed);
    }
    Err(failure)
}

/// Turns a response's error code into an error.
pub fn check_code(code: i16) -> Result<(), ResponseError> {
    ResponseError::try_from_code(code).map_or(Ok(()), Err)
}

impl Connection {
    /// Connects, negotiates versions and logs in. `timeout` applies to each read and write.
    pub fn open(address: &Address, settings: &ConnectionSettings, timeout: Duration) -> Result<Self> {
        let socket = connect(address)?;
        socket.set_nodelay(true)?;
        socket.set_read_timeout(Some(timeout))?;
        socket.set_write_timeout(Some(timeout))?;
        let stream: Box<dyn Stream> = match &settings.tls {
            Some(tls) => Box::new(tls.connect(&address.host, socket)?),
            None => Box::new(socket),
        };
        let mut connection = Self {
            stream: BufReader::new(MinimumRate::new(stream, timeout)),
            client_id: StrBytes::from_string(settings.client_id.clone()),
            max_response_bytes: settings.max_response_bytes,
            versions: Vec::new(),
            correlation_id: 0,
            request_version: 0,
            renew_at: None,
        };
        // Every broker answers version 0 of this request.
        let response = connection.send(&ApiVersionsRequest::default(), 0)?;
        check_code(response.error_code)?;
        connection.versions = response.api_keys;
        if let Some(login) = &settings.login {
            let started = Instant::now();
            let lifetime = login.log_in(&mut connection).context("cannot log in")?;
            connection.renew_at = lifetime.and_then(|lifetime| started.checked_add(lifetime / 4 * 3));
        }
        Ok(connection)
    }

    /// Whether the session will soon end, so that a new connection should take this one's place.
    pub fn is_expiring(&self) -> bool {
        self.renew_at.is_some_and(|renew_at| renew_at <= Instant::now())
    }

    /// The newest of these versions of a request that the broker offers.
    pub fn version_of<R: Request>(&self, ours: RangeInclusive<i16>) -> Result<i16, UnsupportedVersion> {
        let offered = self.versions.iter().find(|api| api.api_key == R::KEY).ok_or(UnsupportedVersion(R::KEY))?;
        let version = offered.max_version.min(*ours.end());
        if version >= offered.min_version.max(*ours.start()) { Ok(version) } else { Err(UnsupportedVersion(R::KEY)) }
    }

    /// Sends a request and waits for its response. After an error, the connection must be dropped.
    pub fn send<R: Request>(&mut self, request: &R, version: i16) -> Result<R::Response> {
        self.start(request, version)?;
        self.receive::<R>()
    }

    /// The first half of [`Self::send`].
    pub fn start<R: Request>(&mut self, request: &R, version: i16) -> Result<()> {
        self.request_version = version;
        self.correlation_id = self.correlation_id.wrapping_add(1);
        let header = RequestHeader::default()
            .with_request_api_key(R::KEY)
            .with_request_api_version(version)
            .with_correlation_id(self.correlation_id)
            .with_client_id(Some(self.client_id.clone()));
        let mut frame =
            Vec::with_capacity(4 + header.compute_size(R::header_version(version))? + request.compute_size(version)?);
        frame.resize(4, 0);
        header.encode(&mut frame, R::header_version(version))?;
        request.encode(&mut frame, version)?;
        let size = u32::try_from(frame.len() - 4)?;
        frame[..4].copy_from_slice(&size.to_be_bytes());
        Ok(self.stream.get_mut().stream.write_all(&frame)?)
    }

    /// Waits for the response to the request that was last started.
    pub fn receive<R: Request>(&mut self) -> Result<R::Response> {
        self.stream.get_mut().restart();
        read_response(&mut self.stream, self.request_version, self.correlation_id, self.max_response_bytes)
    }
}
