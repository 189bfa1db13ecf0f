//! Listens for a running pipeline, and lets commands find it.

use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr, TcpListener};
use std::path::Path;
use std::sync::Arc;

use anyhow::{Context, Result};
use axum::extract::{Request, State};
use axum::middleware::{self, Next};
use axum::response::Response;

use super::access::Access;
use super::contact::{Contact, Published};
use super::routes::{Pipeline, refusal, routes};
use crate::monitor::Status;

/// Holds its port from the start, so that a taken one is an error before anything else is done.
pub struct Server(TcpListener);

async fn guard(State(access): State<Arc<Access>>, request: Request, next: Next) -> Response {
    match access.check(request.method(), request.headers()) {
        Ok(()) => next.run(request).await,
        Err((code, message)) => refusal(code, message),
    }
}

impl Server {
    /// A bare port is one on loopback, and so is no address at all.
    pub fn bind(address: Option<&str>) -> Result<Self> {
        let address = address.unwrap_or("0");
        let listener = match address.trim_start_matches(':').parse::<u16>() {
            Ok(port) => TcpListener::bind((Ipv4Addr::LOCALHOST, port)),
            Err(_) => TcpListener::bind(address),
        };
        Ok(Self(listener.with_context(|| format!("cannot listen on {address}"))?))
    }

    pub fn address(&self) -> Result<SocketAddr> {
        Ok(self.0.local_addr()?)
    }

    /// Serves until the process ends. Commands find it for as long as the result is kept.
    pub fn start(self, folder: &Path, pipeline: Pipeline) -> Result<Published> {
        let (mut address, mut secret) = (self.address()?, [0; 32]);
        openssl::rand::rand_bytes(&mut secret)?;
        let token: String = secret.iter().map(|byte| format!("{byte:02x}")).collect();
        let access = Arc::new(Access { token: token.clone(), on_loopback: address.ip().is_loopback() });
        if address.ip().is_unspecified() {
            address.set_ip(if address.is_ipv4() { Ipv4Addr::LOCALHOST.into() } else { Ipv6Addr::LOCALHOST.into() });
        }
        let Status { side_run, source, .. } = pipeline.monitor.status().clone();
        let contact =
            Contact { format: Contact::FORMAT, pid: std::process::id(), side_run, reads: source.reads, address, token };
        let routes = routes(pipeline).layer(middleware::from_fn_with_state(access, guard));
        self.0.set_nonblocking(true)?;
        let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
        let serve = async move { axum::serve(tokio::net::TcpListener::from_std(self.0)?, routes).await };
        std::thread::Builder::new().name("control".into()).spawn(move || runtime.block_on(serve))?;
        contact.publish(folder).with_context(|| format!("cannot leave this run's address in {}", folder.display()))
    }
}
