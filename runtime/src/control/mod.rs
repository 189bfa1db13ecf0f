//! How commands talk to a running pipeline: over HTTP, at an address that it leaves in its state folder.

mod access;
mod client;
mod connections;
mod contact;
mod metrics;
mod refusal;
mod requests;
mod routes;
mod server;
mod views;

pub use contact::Contact;
pub use requests::RequestStatus;
pub use routes::Pipeline;
pub use server::Server;
