//! A way to the test's broker that can be cut, for one process alone.

use std::io::{Read, Write};
use std::net::{Shutdown, SocketAddr, TcpListener, TcpStream};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use super::needed_variable;

pub struct Cable {
    pub brokers: SocketAddr,
    is_cut: Arc<AtomicBool>,
}

/// How a broker names itself in an answer.
fn advertised(address: SocketAddr) -> Vec<u8> {
    [address.ip().to_string().as_bytes(), &i32::from(address.port()).to_be_bytes()].concat()
}

/// Passes whole messages on, with one address put in place of another. While it is cut they vanish.
fn relay(mut from: TcpStream, mut to: TcpStream, is_cut: &AtomicBool, rename: Option<[SocketAddr; 2]>) {
    let (mut length, mut has_dropped) = ([0; 4], false);
    while from.read_exact(&mut length).is_ok() {
        let mut message = vec![0; u32::from_be_bytes(length) as usize];
        if from.read_exact(&mut message).is_err() {
            break;
        }
        if let Some([old, new]) = rename.map(|addresses| addresses.map(advertised)) {
            for at in memchr::memmem::find_iter(&message, &old).collect::<Vec<_>>() {
                message[at..at + new.len()].copy_from_slice(&new);
            }
        }
        if is_cut.load(Ordering::Relaxed) {
            has_dropped = true;
        } else if has_dropped || to.write_all(&[&length[..], &message].concat()).is_err() {
            break;
        }
    }
    let _ = (from.shutdown(Shutdown::Both), to.shutdown(Shutdown::Both));
}

impl Cable {
    pub fn new() -> Self {
        let (listener, is_cut) = (TcpListener::bind("127.0.0.1:0").unwrap(), Arc::<AtomicBool>::default());
        let (ours, broker) = (listener.local_addr().unwrap(), needed_variable("KAFKA_BROKERS").parse().unwrap());
        let cable = Self { brokers: ours, is_cut: is_cut.clone() };
        std::thread::spawn(move || {
            for client in listener.incoming().flatten() {
                let server = TcpStream::connect(broker).unwrap();
                for (from, to, rename) in [(&client, &server, None), (&server, &client, Some([broker, ours]))] {
                    to.set_nodelay(true).unwrap();
                    let (from, to, is_cut) = (from.try_clone().unwrap(), to.try_clone().unwrap(), is_cut.clone());
                    std::thread::spawn(move || relay(from, to, &is_cut, rename));
                }
            }
        });
        cable
    }

    pub fn cut(&self, is_cut: bool) {
        self.is_cut.store(is_cut, Ordering::Relaxed);
    }
}
