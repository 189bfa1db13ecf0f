//! A transform that makes the WASI calls that each row's `act` names, and says what it found.
#![cfg(target_arch = "wasm32")]

use streamhost_sdk::{Result, Row, transform};
use wasip2::cli::{environment, exit::exit, stderr::get_stderr, stdin::get_stdin, stdout::get_stdout};
use wasip2::clocks::{monotonic_clock, wall_clock};
use wasip2::filesystem::preopens::get_directories;
use wasip2::filesystem::types::{DescriptorFlags, OpenFlags, PathFlags};
use wasip2::io::poll::poll;
use wasip2::random::random::get_random_bytes;
use wasip2::sockets::network::{ErrorCode, IpAddressFamily, IpSocketAddress, Ipv4SocketAddress};
use wasip2::sockets::{instance_network::instance_network, tcp_create_socket, udp_create_socket};

const DAY_NANOSECONDS: u64 = 86_400_000_000_000;

#[derive(Row)]
struct Order<'a> {
    n: i64,
    act: &'a str,
}

#[derive(Row)]
struct Finding {
    n: i64,
    found: String,
}

#[transform]
fn obey(Order { n, act }: Order) -> Result<Finding> {
    let (act, argument) = act.split_once(' ').unwrap_or((act, ""));
    let found = match act {
        "environment" => {
            format!("{:?}", (environment::get_environment(), environment::get_arguments(), environment::initial_cwd()))
        }
        "input" => format!("{:?}", get_stdin().blocking_read(u64::MAX)),
        "open" => format!("{:?}", can_open(argument)),
        "connect" => format!("{:?}", connect_to_loopback(argument.parse()?).map_err(|error| error.name())),
        "udp" => format!("{:?}", udp_create_socket::create_udp_socket(IpAddressFamily::Ipv4).err().map(|e| e.name())),
        "clock" => format!("{:?}", (wall_clock::now().seconds, monotonic_clock::now())),
        "random" => format!("{:?}", get_random_bytes(argument.parse()?)),
        "sleep" => {
            monotonic_clock::subscribe_duration(DAY_NANOSECONDS).block();
            format!("{:?}", poll(&[&monotonic_clock::subscribe_instant(u64::MAX)]))
        }
        _ => {
            perform(act, argument)?;
            String::new()
        }
    };
    Ok(Finding { n, found })
}

fn perform(act: &str, text: &str) -> Result<()> {
    match act {
        "print" => get_stdout().blocking_write_and_flush(text.as_bytes())?,
        "complain" => get_stderr().blocking_write_and_flush(text.as_bytes())?,
        "garble" => get_stdout().blocking_write_and_flush(b"\xff\n")?,
        "zeroes" => get_stdout().write_zeroes(u64::MAX)?,
        "flood" => loop {
            perform("print", text)?;
        },
        "abort" => {
            perform("complain", text)?;
            std::process::abort();
        }
        "exit" => exit(Err(())),
        "wait" => {
            while monotonic_clock::now() < DAY_NANOSECONDS {
                monotonic_clock::subscribe_duration(DAY_NANOSECONDS).block();
            }
        }
        "hoard" => loop {
            std::mem::forget(get_stdout());
        },
        _ => {}
    }
    Ok(())
}

/// For each folder on offer, whether the file can be opened through it.
fn can_open(path: &str) -> Vec<bool> {
    let folders = get_directories().into_iter().map(|(folder, _)| folder);
    folders.map(|at| at.open_at(PathFlags::empty(), path, OpenFlags::empty(), DescriptorFlags::READ).is_ok()).collect()
}

fn connect_to_loopback(port: u16) -> std::result::Result<(), ErrorCode> {
    let socket = tcp_create_socket::create_tcp_socket(IpAddressFamily::Ipv4)?;
    let address = IpSocketAddress::Ipv4(Ipv4SocketAddress { port, address: (127, 0, 0, 1) });
    socket.start_connect(&instance_network(), address)?;
    socket.subscribe().block();
    socket.finish_connect().map(drop)
}
