//! A TCP proxy in front of the test's broker, which simulates faults of the network for one process alone.

use std::io::{Read, Write};
use std::net::{Shutdown, SocketAddr, TcpListener, TcpStream};
use std::sync::atomic::{AtomicBool, AtomicI16, Ordering};
use std::sync::{Arc, Mutex};

use super::required_variable;

pub struct BrokerProxy {
    /// The proxy's address, to pass as `--brokers`.
    pub brokers: SocketAddr,
    faults: Arc<Faults>,
}

#[derive(Default)]
struct Faults {
    is_cut: AtomicBool,
    /// The message that is to be lost next.
    loss: Mutex<Option<Loss>>,
}

/// A message that never arrives, because its connection breaks.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Loss {
    pub api_key: i16,
    pub direction: Direction,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Direction {
    Request,
    Response,
}

impl BrokerProxy {
    pub fn new() -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let address = listener.local_addr().unwrap();
        let broker = required_variable("KAFKA_BROKERS").parse().unwrap();
        let faults = Arc::<Faults>::default();
        let proxy = Self { brokers: address, faults: faults.clone() };
        std::thread::spawn(move || {
            for client in listener.incoming().flatten() {
                let server = TcpStream::connect(broker).unwrap();
                let rewrite = AddressRewrite { broker, proxy: address };
                let connection = Arc::new(Connection { faults: faults.clone(), rewrite, api_key: (-1).into() });
                connection.spawn_relay(&client, &server, Direction::Request);
                connection.spawn_relay(&server, &client, Direction::Response);
            }
        });
        proxy
    }

    /// Starts to drop all messages silently, in both directions.
    pub fn cut(&self) {
        self.faults.is_cut.store(true, Ordering::Relaxed);
    }

    /// Ends the partition that [`Self::cut`] began.
    pub fn heal(&self) {
        self.faults.is_cut.store(false, Ordering::Relaxed);
    }

    pub fn lose_once(&self, loss: Loss) {
        *self.faults.loss.lock().unwrap() = Some(loss);
    }

    /// Whether the loss that was asked for has happened.
    pub fn has_lost(&self) -> bool {
        self.faults.loss.lock().unwrap().is_none()
    }
}

/// Replaces the broker's advertised address with the proxy's, so that the client does not connect to the broker directly.
struct AddressRewrite {
    broker: SocketAddr,
    proxy: SocketAddr,
}

impl AddressRewrite {
    fn apply(&self, message: &mut [u8]) {
        let old = encode_address(self.broker);
        let new = encode_address(self.proxy);
        let starts: Vec<_> = memchr::memmem::find_iter(message, &old).collect();
        for start in starts {
            message[start..start + new.len()].copy_from_slice(&new);
        }
    }
}

/// A host and port as they appear in a Kafka response.
fn encode_address(address: SocketAddr) -> Vec<u8> {
    [address.ip().to_string().as_bytes(), &i32::from(address.port()).to_be_bytes()].concat()
}

struct Connection {
    faults: Arc<Faults>,
    rewrite: AddressRewrite,
    /// That of the latest request.
    api_key: AtomicI16,
}

impl Connection {
    fn spawn_relay(self: &Arc<Self>, from: &TcpStream, to: &TcpStream, direction: Direction) {
        to.set_nodelay(true).unwrap();
        let from = from.try_clone().unwrap();
        let to = to.try_clone().unwrap();
        let connection = self.clone();
        std::thread::spawn(move || connection.relay(from, to, direction));
    }

    /// Forwards whole Kafka messages in one direction, and drops them while the proxy is cut. A connection that has
    /// dropped a message is closed at its first message after the partition.
    fn relay(&self, mut from: TcpStream, mut to: TcpStream, direction: Direction) {
        let mut length = [0; 4];
        let mut has_dropped = false;
        while from.read_exact(&mut length).is_ok() {
            let mut message = vec![0; u32::from_be_bytes(length) as usize];
            if from.read_exact(&mut message).is_err() {
                break;
            }
            match direction {
                Direction::Request => {
                    self.api_key.store(i16::from_be_bytes([message[0], message[1]]), Ordering::SeqCst)
                }
                Direction::Response => self.rewrite.apply(&mut message),
            }
            let this = Loss { api_key: self.api_key.load(Ordering::SeqCst), direction };
            if self.faults.loss.lock().unwrap().take_if(|loss| *loss == this).is_some() {
                break;
            }
            if self.faults.is_cut.load(Ordering::Relaxed) {
                has_dropped = true;
            } else if has_dropped || to.write_all(&[&length[..], &message].concat()).is_err() {
                break;
            }
        }
        let _ = from.shutdown(Shutdown::Both);
        let _ = to.shutdown(Shutdown::Both);
    }
}
